import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { runFlow } from "../../flows/run.js";
import { scratch } from "./scratch.js";

/** A folder with `flow.yaml`, which holds `steps`, or is that text. */
export function flowFolder(steps) {
  const at = scratch();
  writeFileSync(at("flow.yaml"), Array.isArray(steps) ? JSON.stringify({ steps }, null, 1) : steps);
  for (const name of ["scratch", "tmp"]) mkdirSync(at(name));
  return at;
}

/** The report, with all that the run said on the way. */
export async function runIn(at, options = {}) {
  const [events, output, notices] = [[], [], []];
  const report = await runFlow(at("flow.yaml"), {
    jobs: 2,
    scratch: at("scratch"),
    historyPath: at("history"),
    onEvent: ({ kind, step, disk }) => events.push(`${kind} ${(step ?? disk).name}`),
    onOutput: (step, _, lines) => void output.push(...lines.map((line) => `${step}: ${line}`)),
    onNotice: (notice) => notices.push(notice),
    ...options,
  });
  const states = Object.fromEntries(report.steps.map(({ name, state }) => [name, state]));
  return { ...report, states, events, output, notices };
}

/** A command that runs qemu-io's commands on a step's disk. A `read -P` fails it if the bytes differ. */
export const io = (disk, ...commands) =>
  `qemu-io -f raw ${commands.some((each) => /^(write|discard)/.test(each)) ? "" : "-r "}` +
  `${commands.map((each) => `-c '${each.replace(" ", " -q ")}'`).join(" ")} "$SVD_DISK_${disk}"`;

export function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}
