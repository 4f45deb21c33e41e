// Flows as people read them.
import { isAbsolute, relative } from "node:path";
import type { FlowGraph } from "../../flows/check.js";
import type { FlowEvent, FlowReport, StepReport } from "../../flows/report.js";
import { formatSize } from "../../format/size-text.js";
import { columns } from "./result-text.js";

const secondsText = (seconds = 0): string => `${seconds.toFixed(1)} s`;

function shortPath(path: string): string {
  const near = relative(".", path);
  return near.startsWith("..") ? path : near;
}

/** By stages. A disk's end is drawn under the last step that needs it. */
export function drawGraph({ steps, disks }: FlowGraph): string[] {
  const byName = new Map(disks.map((disk) => [disk.name, disk]));
  const freedUnder = new Map<string | undefined, FlowGraph["disks"]>();
  const order = new Map(steps.map(({ name }, index) => [name, index]));
  for (const disk of disks) {
    const last = disk.freedAfter.toSorted((a, b) => (order.get(a) ?? 0) - (order.get(b) ?? 0)).at(-1);
    freedUnder.set(last, [...(freedUnder.get(last) ?? []), disk]);
  }
  return steps.flatMap(({ name, stage, reads, writes }, index) => {
    const branches = [
      ...reads.map((disk) => `reads ${disk}`),
      ...writes.map((disk) => {
        const { sizeBytes = 0, from, save } = byName.get(disk) ?? {};
        const origin = from === undefined ? "" : `, from ${isAbsolute(from) ? shortPath(from) : from}`;
        return `writes ${disk} (${formatSize(sizeBytes)}${origin})${save ? `, saved as ${shortPath(save)}` : ""}`;
      }),
      ...(freedUnder.get(name) ?? []).map(({ name: disk, freedAfter, save }) => {
        const others = [...freedAfter.filter((step) => step !== name), ...(save ? ["its save"] : [])];
        return `frees ${disk}${others.length > 0 ? ` (also waits for ${others.join(", ")})` : ""}`;
      }),
    ];
    return [
      ...(stage === steps[index - 1]?.stage ? [] : [`stage ${stage}`]),
      `  ${name}`,
      ...branches.map((text, at) => `  ${at === branches.length - 1 ? "└─" : "├─"} ${text}`),
    ];
  });
}

export function describeEvent(event: FlowEvent): string {
  switch (event.kind) {
    case "started":
      return `${event.step.name}: started`;
    case "retrying":
      return `${event.step.name}: ${event.step.error}; attempt ${event.step.attempts} starts`;
    case "ended": {
      const { name, state, seconds, error } = event.step;
      const why = state === "failed" ? `: ${error}` : "";
      return `${name}: ${state} after ${secondsText(seconds)}${why} (${event.endedCount} of ${event.stepCount})`;
    }
    case "saved": {
      const { name, saved, error } = event.disk;
      return `disk ${name}: ${saved === undefined ? `not saved: ${error}` : `saved as ${shortPath(saved)}`}`;
    }
    case "freed":
      return `disk ${event.disk.name}: freed ${formatSize(event.disk.freedBytes ?? 0)}`;
  }
}

export function describeReport({ state, seconds, steps, disks, space }: FlowReport): string[] {
  const cellsOf = (step: StepReport): string[] =>
    step.attempts === 0
      ? [step.name, step.state]
      : [step.name, step.state, `${step.attempts}`, secondsText(step.seconds), formatSize(step.peakMemoryBytes ?? 0)];
  const rows = [["STEP", "STATE", "TRIES", "TIME", "MEMORY"], ...steps.map(cellsOf)];
  const [peak, inMemory, inScratch] = [space.peakBytes, space.peakMemoryBytes, space.peakScratchBytes].map(formatSize);
  return [
    ...columns(rows),
    ...disks.flatMap(({ name, saved }) => (saved === undefined ? [] : `Saved ${name} as ${shortPath(saved)}.`)),
    `Disks took at most ${peak} (${inMemory} of memory, ${inScratch} of scratch).`,
    `Their data held ${formatSize(space.dataByteSeconds)}·s; kept to the end, it would have held ${formatSize(space.dataByteSecondsIfKept)}·s.`,
    `The flow ${state === "cancelled" ? "was cancelled" : state} after ${secondsText(seconds)}.`,
  ];
}
