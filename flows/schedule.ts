// Which step may start, and which disk may go. No I/O.
import type { DiskPlan, Flow, Step } from "./plan/flow.js";

/** What a disk is kept for: a step, or its own saving. */
type Use = Step | "save";

export class Schedule {
  /** Later stages first: finishing a branch frees its disks, where starting another adds more. */
  readonly #waiting: Set<Step>;
  /** Of the disks that have been written and not freed. */
  readonly #uses = new Map<DiskPlan, Set<Use>>();
  readonly #givenUp = new Set<Step>();

  constructor({ steps }: Flow) {
    this.#waiting = new Set(steps.toSorted((a, b) => b.stage - a.stage));
  }

  /** A step whose inputs are ready, which now counts as running. */
  take(): Step | undefined {
    for (const step of this.#waiting) {
      if (!step.inputs.every((disk) => this.#uses.has(disk))) continue;
      this.#waiting.delete(step);
      return step;
    }
    return undefined;
  }

  /** Only now do its reads count, however often it was tried. Each of these methods returns the disks to free. */
  succeeded(step: Step): DiskPlan[] {
    for (const disk of step.writes) {
      const readers = disk.readers.filter((reader) => !this.#givenUp.has(reader));
      this.#uses.set(disk, new Set<Use>(disk.savePath === undefined ? readers : [...readers, "save"]));
    }
    return this.#end(step, [...step.inputs, ...step.writes]);
  }

  /** For good. Every step that needs its disks is given up with it. */
  failed(step: Step): DiskPlan[] {
    const lost = new Set([step]);
    for (const { writes } of lost) for (const { readers } of writes) for (const reader of readers) lost.add(reader);
    return [...lost].flatMap((each) => {
      this.#waiting.delete(each);
      this.#givenUp.add(each);
      return this.#end(each, each.inputs);
    });
  }

  saveEnded(disk: DiskPlan): DiskPlan[] {
    return this.#end("save", [disk]);
  }

  #end(use: Use, disks: DiskPlan[]): DiskPlan[] {
    return disks.filter((disk) => {
      const uses = this.#uses.get(disk);
      uses?.delete(use);
      return uses?.size === 0 && this.#uses.delete(disk);
    });
  }
}
