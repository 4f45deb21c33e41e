import { mistake } from "./document.js";
import type { Step } from "./flow.js";

/** Every step that has no stage waits for another such, so following them leads round a cycle. */
function refuseCycle(start: Step, file: string): never {
  const links = new Map<Step, string>();
  let step = start;
  while (!links.has(step)) {
    const [disk] = step.inputs.filter(({ writer }) => writer.stage === 0);
    links.set(step, `'${step.name}' needs ${disk.name} from '${disk.writer.name}'`);
    step = disk.writer;
  }
  const cycle = [...links.values()].slice([...links.keys()].indexOf(step));
  throw mistake(file, step.line, `the steps form a cycle: ${cycle.join(", ")}`);
}

/** Gives each step its stage, and returns them in that order. */
export function inStages(steps: Step[], file: string): Step[] {
  const missing = new Map(steps.map((step) => [step, step.inputs.length]));
  const placed = steps.filter(({ inputs }) => inputs.length === 0);
  for (const step of placed) {
    step.stage = 1 + Math.max(0, ...step.inputs.map(({ writer }) => writer.stage));
    for (const reader of step.writes.flatMap(({ readers }) => readers)) {
      const count = (missing.get(reader) ?? 0) - 1;
      missing.set(reader, count);
      if (count === 0) placed.push(reader);
    }
  }
  const stuck = steps.find(({ stage }) => stage === 0);
  if (stuck) refuseCycle(stuck, file);
  return steps.toSorted((a, b) => a.stage - b.stage);
}
