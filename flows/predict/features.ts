// What the trees may ask about.
import { parseSize } from "../../format/size-text.js";
import type { DiskPlan, Flow, Step } from "../plan/flow.js";
import { DISK_VARIABLE, variablesOf } from "../plan/variables.js";
import { digestOf } from "./history.js";
import type { Features } from "./predictor.js";

const MOST_PARAMETERS = 16;

/** Any other text becomes one of 256 numbers, which tells cases apart and keeps a secret. */
function parameterValue(text: string): number {
  try {
    return parseSize(text);
  } catch {
    return Number.parseInt(digestOf(text).slice(0, 2), 16);
  }
}

/** The variables that the command takes from svd's own environment. */
export function parametersOf(step: Step): Features {
  const names = variablesOf(step).filter((name) => Object.hasOwn(process.env, name) && !DISK_VARIABLE.test(name));
  return Object.fromEntries(
    names.slice(0, MOST_PARAMETERS).map((name) => [`$${name}`, parameterValue(process.env[name] ?? "")]),
  );
}

/** The most steps on a path from `writer` to `reader`. */
function longestPath({ steps }: Flow, writer: Step, reader: Step): number {
  if (reader.stage - writer.stage <= 1) return reader.stage - writer.stage;
  const lengths = new Map([[writer, 0]]);
  for (const step of steps) {
    if (step.stage > reader.stage) break;
    for (const input of step.inputs) {
      const before = lengths.get(input.writer);
      if (before !== undefined) lengths.set(step, Math.max(lengths.get(step) ?? 0, before + 1));
    }
  }
  return lengths.get(reader) ?? 0;
}

/** For each disk, the latest step that needs it or a clone of it, which may hold its clusters for that long. */
export function lastReaders({ disks }: Flow): Map<DiskPlan, Step> {
  const last = new Map<DiskPlan, Step>();
  const offer = (disk: DiskPlan, step: Step): void => {
    if (step.stage > (last.get(disk)?.stage ?? 0)) last.set(disk, step);
  };
  for (const disk of disks.toReversed()) {
    for (const step of [disk.writer, ...disk.readers]) offer(disk, step);
    if (disk.origin.kind === "clone") offer(disk.origin.base, last.get(disk) ?? disk.writer);
  }
  return last;
}

/** FuncStore's features. */
export function graphFeatures(flow: Flow, { writer, readers }: DiskPlan, lastReader: Step): Features {
  return {
    stage: writer.stage,
    readers: readers.length,
    readersInputs: readers.reduce((sum, { inputs }) => sum + inputs.length, 0),
    distance: lastReader.stage - writer.stage,
    longestPath: longestPath(flow, writer, lastReader),
  };
}
