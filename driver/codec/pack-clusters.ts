// Compresses on every core. Node's own thread pool has four threads, and takes one cluster at a time.
import { availableParallelism } from "node:os";
import { Worker } from "node:worker_threads";
import { SvdError } from "../../format/error.js";
import type { CompressionType } from "../../format/qcow2/header.js";
import { MiB } from "../../format/units.js";
import { addressSpaceLeft } from "../host/address-space.js";

export interface PackerSettings {
  type: CompressionType;
  clusterSize: number;
}

/** More than one writer can keep fed. */
const MOST_THREADS = 64;
/** A thread runs little code, and by default would reserve half a gigabyte of addresses for it. */
const THREAD_LIMITS = { codeRangeSizeMb: 8 };
/** The addresses that a thread comes to need, with its share of the buffers. */
const THREAD_BYTES = 128 * MiB;
/** A thread cannot load TypeScript, so from the sources it is the built file that runs. */
const WORKER_FOLDER = import.meta.url.endsWith(".ts") ? "../../dist" : ".";

interface Thread {
  worker: Worker;
  waiting: { resolve(sizes: number[]): void; reject(error: unknown): void }[];
}

export class ClusterPacker {
  readonly threadCount = Math.max(
    1,
    Math.min(MOST_THREADS, availableParallelism(), Math.floor(addressSpaceLeft() / THREAD_BYTES)),
  );
  readonly #settings: PackerSettings;
  readonly #threads: Thread[] = [];
  #failure: SvdError | undefined;

  constructor(settings: PackerSettings) {
    this.#settings = settings;
  }

  get clusterSize(): number {
    return this.#settings.clusterSize;
  }

  /**
   * Overwrites the start of each cluster with its compressed form, and returns their sizes. A cluster that would
   * not shrink stays as it is, with its full size. `clusters` must lie in a SharedArrayBuffer.
   */
  pack(clusters: Buffer): Promise<number[]> {
    if (this.#failure) return Promise.reject(this.#failure);
    let [thread] = this.#threads.toSorted((a, b) => a.waiting.length - b.waiting.length);
    if (!thread || (thread.waiting.length > 0 && this.#threads.length < this.threadCount)) thread = this.#start();
    return new Promise((resolve, reject) => {
      thread.waiting.push({ resolve, reject });
      thread.worker.postMessage(clusters);
    });
  }

  async close(): Promise<void> {
    await Promise.all(this.#threads.map(({ worker }) => worker.terminate()));
  }

  #start(): Thread {
    const file = new URL(`${WORKER_FOLDER}/pack-clusters.worker.js`, import.meta.url);
    const worker = new Worker(file, { workerData: this.#settings, execArgv: [], resourceLimits: THREAD_LIMITS });
    const thread: Thread = { worker, waiting: [] };
    thread.worker.on("message", (sizes: number[]) => thread.waiting.shift()?.resolve(sizes));
    thread.worker.on("error", (cause) => {
      this.#failure = new SvdError("IO", `compression failed: ${cause.message}`, { cause });
      for (const { reject } of thread.waiting.splice(0)) reject(this.#failure);
    });
    this.#threads.push(thread);
    return thread;
  }
}
