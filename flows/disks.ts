// The disks of a run, from their creation until they are freed.
import { statSync } from "node:fs";
import { toSvdError } from "../format/error.js";
import { convert } from "../tools/copy/convert.js";
import type { DiskPlan, Step } from "./plan/flow.js";
import { type Images, saveFormatOf } from "./plan/images.js";
import type { DiskForecast } from "./predict/forecasts.js";
import type { Features } from "./predict/predictor.js";
import type { DiskReport } from "./report.js";
import { FlowDisk } from "./space/flow-disk.js";
import type { Space } from "./space/space.js";

export interface RunDisk {
  plan: DiskPlan;
  disk: FlowDisk;
  forecast: DiskForecast;
  report: DiskReport;
}

export class Disks {
  readonly #space: Space;
  readonly #images: Images;
  readonly #clock: () => number;
  /** Those whose writers have succeeded, freed or not. A base comes before its clones. */
  readonly #written = new Map<DiskPlan, RunDisk>();

  constructor(space: Space, images: Images, clock: () => number) {
    this.#space = space;
    this.#images = images;
    this.#clock = clock;
  }

  get reports(): DiskReport[] {
    return [...this.#written.values()].map(({ report }) => report);
  }

  written(plan: DiskPlan): RunDisk {
    const written = this.#written.get(plan);
    if (!written || written.report.freedAt !== undefined) throw new Error(`disk ${plan.name} is not there`);
    return written;
  }

  inputSizesOf({ inputs, writes }: Step): Features {
    const sum = (sizes: number[]): number => sizes.reduce((total, size) => total + size, 0);
    const images = writes.flatMap(({ origin }) => (origin.kind === "image" ? origin.path : []));
    return {
      inputBytes: sum(inputs.map((plan) => this.written(plan).disk.dataBytes)),
      imageBytes: sum(images.map((path) => statSync(path, { throwIfNoEntry: false })?.size ?? 0)),
      diskBytes: sum([...inputs, ...writes].map((plan) => this.#images.sizeOf(plan))),
    };
  }

  /** For one attempt. The caller must `keep` it, or close its disk. */
  create(plan: DiskPlan, forecast: DiskForecast): RunDisk {
    const sizeBytes = this.#images.sizeOf(plan);
    const disk =
      plan.origin.kind === "clone"
        ? this.written(plan.origin.base).disk.clone(sizeBytes, forecast.placement)
        : new FlowDisk(this.#space, sizeBytes, forecast.placement, this.#images.opened.get(plan));
    return { plan, disk, forecast, report: { name: plan.name, sizeBytes, createdAt: this.#clock() } };
  }

  keep(created: RunDisk): void {
    created.disk.seal();
    this.#written.set(created.plan, created);
  }

  /** A failure goes into the report. */
  async save(plan: DiskPlan, path: string, signal: AbortSignal | undefined): Promise<DiskReport> {
    const { disk, report } = this.written(plan);
    try {
      await convert(disk, path, { targetFormat: saveFormatOf(path), neverInPlace: true, signal });
      report.saved = path;
    } catch (error) {
      report.error = toSvdError(error, path).message;
    }
    return report;
  }

  async free(plan: DiskPlan): Promise<DiskReport> {
    const { disk, report } = this.written(plan);
    report.freedAt = this.#clock();
    await disk.close((sizeBytes) => {
      report.freedBytes = sizeBytes;
    });
    return report;
  }

  async freeAll(): Promise<void> {
    for (const { plan, report } of this.#written.values()) if (report.freedAt === undefined) await this.free(plan);
  }

  /** Only after a run that succeeded: a failure cuts lifetimes short. */
  learnLifetimes(): void {
    const clonesEnd = new Map<DiskPlan, number>();
    for (const { plan, forecast, report } of [...this.#written.values()].reverse()) {
      const endedAt = Math.max(report.freedAt ?? 0, clonesEnd.get(plan) ?? 0);
      forecast.learn(endedAt - report.createdAt);
      const base = plan.origin.kind === "clone" && plan.origin.base;
      if (base) clonesEnd.set(base, Math.max(endedAt, clonesEnd.get(base) ?? 0));
    }
  }
}
