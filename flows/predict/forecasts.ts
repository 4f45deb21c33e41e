// The three predictors of a run: a step's peak memory, whether memory helps it, and a disk's lifetime. Each always
// predicts, so that it can be scored, but is heeded only once it is good enough.
import { MiB } from "../../format/units.js";
import type { DiskPlan, Flow, Step } from "../plan/flow.js";
import type { Placement } from "../space/space.js";
import { graphFeatures, lastReaders, parametersOf } from "./features.js";
import { digestOf, type History, type StepHistory } from "./history.js";
import { type Features, isGoodEnough, type Sample, train } from "./predictor.js";

const MEMORY_CLASS_BYTES = 16 * MiB;
/** A predictor is judged by this many of its latest answers, or that of lifetimes by two runs if those are more. */
const RECENT = 20;

const memoryClassOf = (bytes: number): number => Math.max(1, Math.ceil(bytes / MEMORY_CLASS_BYTES));
/** Class n is up to 2ⁿ quarters of a second. */
const lifetimeClassOf = (seconds: number): number => Math.max(0, Math.ceil(Math.log2(4 * seconds)));

export interface StepForecast {
  /** The prediction and one class more, if that is to be heeded. */
  peakBytes: number | undefined;
  learn(peakMemoryBytes: number, ioShare: number): void;
}

export interface DiskForecast {
  placement: Placement;
  /** From its creation until it and its clones have been freed. */
  learn(seconds: number): void;
}

export class Forecasts {
  readonly #flow: Flow;
  readonly #past = new Map<Step, StepHistory>();
  readonly #stepNews = new Map<Step, StepHistory>();
  readonly #lifetimeNews: History["lifetimes"] = [];
  readonly #lastReaders: Map<DiskPlan, Step>;
  readonly #lastLifetimes: Map<string, number>;
  readonly #predictLifetime: ReturnType<typeof train>;
  readonly #heedsLifetimes: boolean;
  readonly #gainsFromMemory = new Map<Step, boolean>();
  readonly #stepFeatures = new Map<Step, Features>();

  constructor(flow: Flow, history: History) {
    this.#flow = flow;
    const byName = new Map(history.steps.map((step) => [step.name, step]));
    for (const step of flow.steps) {
      const empty = { name: step.name, command: digestOf(step.run), memory: [], io: [] };
      const past = byName.get(step.name);
      if (past?.command === empty.command) this.#past.set(step, past);
      this.#stepNews.set(step, empty);
    }
    this.#lastReaders = lastReaders(flow);
    this.#lastLifetimes = new Map(history.lifetimes.map(({ disk, actual }) => [disk, actual]));
    this.#predictLifetime = train(history.lifetimes);
    this.#heedsLifetimes = isGoodEnough(history.lifetimes.slice(-Math.max(RECENT, 2 * flow.disks.length)));
  }

  /** What this run has shown so far. */
  get news(): History {
    return { steps: [...this.#stepNews.values()], lifetimes: this.#lifetimeNews };
  }

  /** To be asked before the forecasts of its disks. */
  ofStep(step: Step, inputSizes: Features): StepForecast {
    const { memory = [], io = [] } = this.#past.get(step) ?? {};
    const features = { ...inputSizes, ...parametersOf(step) };
    this.#stepFeatures.set(step, features);
    const [memoryClass, ioClass] = [train(memory)(features), train(io)(features)];
    const isHeeded = (samples: Sample[]): boolean => isGoodEnough(samples.slice(-RECENT));
    this.#gainsFromMemory.set(step, ioClass !== 0 || !isHeeded(io));
    return {
      peakBytes: memoryClass !== undefined && isHeeded(memory) ? (memoryClass + 1) * MEMORY_CLASS_BYTES : undefined,
      learn: (peakMemoryBytes, ioShare) => {
        const news = this.#stepNews.get(step);
        news?.memory.push({ features, actual: memoryClassOf(peakMemoryBytes), predicted: memoryClass });
        news?.io.push({ features, actual: ioShare > 0.5 ? 1 : 0, predicted: ioClass });
      },
    };
  }

  ofDisk(disk: DiskPlan): DiskForecast {
    const lastReader = this.#lastReaders.get(disk) ?? disk.writer;
    const features = {
      ...graphFeatures(this.#flow, disk, lastReader),
      last: this.#lastLifetimes.get(disk.name) ?? -1,
      ...this.#stepFeatures.get(disk.writer),
    };
    const predicted = this.#predictLifetime(features);
    return {
      placement: {
        lifetime: predicted !== undefined && this.#heedsLifetimes ? predicted : lastReader.stage,
        gainsFromMemory: [disk.writer, ...disk.readers].some((step) => this.#mayGainFromMemory(step)),
      },
      learn: (seconds) => {
        this.#lifetimeNews.push({ disk: disk.name, features, actual: lifetimeClassOf(seconds), predicted });
      },
    };
  }

  /** A step whose inputs do not exist yet is judged by its last run. */
  #mayGainFromMemory(step: Step): boolean {
    const { io = [] } = this.#past.get(step) ?? {};
    return this.#gainsFromMemory.get(step) ?? (io.at(-1)?.actual !== 0 || !isGoodEnough(io.slice(-RECENT)));
  }
}
