// A disk on offer. The front ends (nbd/ and vhost-user/) bring it requests, and share its counters.
import type { ExportCounters } from "../driver/counters.js";
import type { Disk } from "../driver/disk.js";
import { Latencies } from "./latencies.js";

export interface ExportOptions {
  /** The empty name is the default export. */
  name: string;
  description?: string;
  disk: Disk;
  /** Refuse changes even though the disk would take them. */
  readOnly?: boolean;
  /** The last client has left, and none of its requests is still at the disk. */
  onIdle?: () => void;
}

export class Export {
  readonly name: string;
  readonly description: string | undefined;
  readonly disk: Disk;
  readonly readOnly: boolean;
  readonly counters: ExportCounters = {
    connections: 0,
    totalConnections: 0,
    requests: 0,
    reads: 0,
    writes: 0,
    flushes: 0,
    readBytes: 0,
    writtenBytes: 0,
    errors: 0,
  };
  /** From when a front end starts on a request until it has the answer. */
  readonly latencies = { read: new Latencies(), write: new Latencies(), flush: new Latencies() };
  /** Set by a front end that can tell its guest of a new size. */
  onResize: (() => void) | undefined;
  readonly #onIdle: (() => void) | undefined;

  constructor({ name, description, disk, readOnly, onIdle }: ExportOptions) {
    this.name = name;
    this.description = description;
    this.disk = disk;
    this.readOnly = readOnly === true || disk.readOnly;
    this.#onIdle = onIdle;
  }

  hasRead(sizeBytes: number, startedAt: number): void {
    this.counters.reads++;
    this.counters.readBytes += sizeBytes;
    this.latencies.read.record(startedAt);
  }

  hasWritten(sizeBytes: number, startedAt: number): void {
    this.counters.writes++;
    this.counters.writtenBytes += sizeBytes;
    this.latencies.write.record(startedAt);
  }

  hasFlushed(startedAt: number): void {
    this.counters.flushes++;
    this.latencies.flush.record(startedAt);
  }

  clientCame(): void {
    this.counters.connections++;
    this.counters.totalConnections++;
  }

  /** None of the client's requests may still be at the disk. One that was sent away does not make the export idle. */
  clientLeft(how: "by itself" | "sent away"): void {
    if (--this.counters.connections === 0 && how === "by itself") this.#onIdle?.();
  }

  /** To be called once `disk.size` has changed. */
  resized(): void {
    this.onResize?.();
  }
}
