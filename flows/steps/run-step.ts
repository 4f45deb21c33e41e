// A step's attempts. Each gets the same inputs, and outputs of its own.
import { toSvdError } from "../../format/error.js";
import { formatSize } from "../../format/size-text.js";
import type { Disks, RunDisk } from "../disks.js";
import type { MemoryBudget } from "../memory-budget.js";
import type { Step } from "../plan/flow.js";
import type { Forecasts, StepForecast } from "../predict/forecasts.js";
import type { FlowEvent, StepReport } from "../report.js";
import { attempt, type Outcome } from "./attempt.js";
import type { Guard } from "./guard.js";
import { offerDisks } from "./offer.js";
import type { RunFolder } from "./run-folder.js";

export interface StepListeners {
  signal?: AbortSignal;
  onNotice?: (message: string) => void;
  onEvent?: (event: FlowEvent) => void;
  /** The step is held up until a promise that it returns is settled. */
  onOutput?: (step: string, stream: "stdout" | "stderr", lines: string[]) => Promise<void> | void;
}

/** What all the steps of a run share. */
export interface Setting extends StepListeners {
  folder: string;
  runFolder: RunFolder;
  guard: Guard;
  disks: Disks;
  budget: MemoryBudget;
  forecasts: Forecasts;
  groupsByLifetime: boolean;
  clock(): number;
}

async function runOn(
  used: RunDisk[],
  step: Step,
  onMemory: (peakBytes: number) => void,
  { folder, runFolder, guard, signal, ...listeners }: Setting,
): Promise<Outcome> {
  const onNotice = (message: string): void => listeners.onNotice?.(`${step.name}: ${message}`);
  const failureCounts = used.map(({ disk }) => disk.failureCount);
  const mark = runFolder.newPrefix();
  const offer = await offerDisks(new Map(used.map(({ plan, disk }) => [plan.name, disk])), mark, onNotice);
  const outcome = await attempt({
    command: step.run,
    folder,
    mark,
    offer,
    guard,
    signal,
    onMemory,
    onNotice,
    onOutput: (stream, lines) => listeners.onOutput?.(step.name, stream, lines),
  }).finally(offer.close);
  // Whatever the exit code: a guest powers off just the same after an I/O error.
  const broken = used.find(({ disk }, index) => disk.failureCount > failureCounts[index]);
  return broken ? { ...outcome, error: `disk ${broken.plan.name} failed: ${broken.disk.failure?.message}` } : outcome;
}

async function tryOnce(step: Step, forecast: StepForecast, report: StepReport, setting: Setting): Promise<void> {
  const { disks, budget, forecasts } = setting;
  // A retry gets its whole booking, in case the loan was what failed it.
  const reservation = await budget.reserve(step.bookedBytes, report.attempts === 1 ? forecast.peakBytes : undefined);
  const outputs: RunDisk[] = [];
  try {
    for (const plan of step.writes) {
      const expected = forecasts.ofDisk(plan);
      if (!setting.groupsByLifetime) expected.placement.lifetime = 0;
      outputs.push(disks.create(plan, expected));
    }
    const used = [...step.reads.map((plan) => disks.written(plan)), ...outputs];
    const outcome = await runOn(used, step, reservation.observe, setting);
    Object.assign(report, outcome, { reservedBytes: reservation.bytes });
    if (outcome.peakMemoryBytes > (step.bookedBytes ?? Number.POSITIVE_INFINITY)) {
      setting.onNotice?.(`${step.name}: used ${formatSize(outcome.peakMemoryBytes)} of memory, more than it booked`);
    }
    if (outcome.error !== undefined) return;
    forecast.learn(outcome.peakMemoryBytes, outcome.ioShare);
    for (const output of outputs.splice(0)) disks.keep(output);
  } catch (error) {
    Object.assign(report, { exitCode: undefined, error: toSvdError(error).message });
  } finally {
    for (const { disk } of outputs) await disk.close();
    reservation.release();
  }
}

/** Fills in `report`. If the step succeeds, its disks are kept. */
export async function runStep(step: Step, report: StepReport, setting: Setting): Promise<void> {
  const { disks, forecasts, clock, signal, onEvent } = setting;
  const startedAt = clock();
  const forecast = forecasts.ofStep(step, disks.inputSizesOf(step));
  report.startedAt = startedAt;
  do {
    onEvent?.({ kind: report.attempts++ === 0 ? "started" : "retrying", step: report });
    await tryOnce(step, forecast, report, setting);
  } while (report.error !== undefined && report.attempts <= step.retries && !signal?.aborted);
  report.seconds = clock() - startedAt;
  report.state = report.error === undefined ? "succeeded" : signal?.aborted ? "cancelled" : "failed";
}
