import { settleAll } from "../../driver/job.js";
import { MiB } from "../../format/units.js";
import { ContainerBuilder } from "./container-builder.js";
import type { ContainerSet } from "./container-set.js";
import { CONTAINER_SLOTS } from "./layout.js";
import { randomId } from "./records.js";
import type { ChunkRef } from "./runs.js";

const GROUPS_COMPRESSING = 6;
/** Each upload holds its container in memory, so one of data that does not compress ends before its slots do. */
const ENOUGH_BYTES = 5 * MiB;
const UPLOADS_AT_ONCE = 2;

/** Appends chunks to new containers. Compression and uploads go on behind the caller. */
export class ContainerWriter {
  readonly #containerSet: ContainerSet;
  readonly #uploads: Promise<void>[] = [];
  #builder: ContainerBuilder | undefined;
  #nextSlot = 0;

  constructor(containerSet: ContainerSet) {
    this.#containerSet = containerSet;
  }

  store(hash: string, chunk: Buffer): ChunkRef {
    return this.#fillSlot((builder, slot) => builder.store(slot, hash, chunk));
  }

  forward(popular: ChunkRef): ChunkRef {
    return this.#fillSlot((builder, slot) => builder.forward(slot, popular));
  }

  /** Call this every few megabytes: it bounds memory, and reports a failed upload. */
  async catchUp(): Promise<void> {
    await this.#builder?.catchUp(GROUPS_COMPRESSING);
    if ((this.#builder?.packedBytes ?? 0) >= ENOUGH_BYTES) this.#upload();
    while (this.#uploads.length > UPLOADS_AT_ONCE) {
      // One that failed stays in the list, so that `finish` fails too, whatever the caller made of this.
      await this.#uploads[0];
      this.#uploads.shift();
    }
  }

  /** Makes every chunk durable. */
  async finish(): Promise<void> {
    this.#upload();
    await settleAll(this.#uploads.splice(0));
  }

  /** After a failure: waits until nothing is still being written. */
  async abandon(): Promise<void> {
    await Promise.allSettled(this.#uploads.splice(0));
  }

  #fillSlot(fill: (builder: ContainerBuilder, slot: number) => void): ChunkRef {
    this.#builder ??= new ContainerBuilder(this.#containerSet, randomId());
    const ref = { container: this.#builder.edition, slot: this.#nextSlot++ };
    fill(this.#builder, ref.slot);
    if (this.#nextSlot === CONTAINER_SLOTS) this.#upload();
    return ref;
  }

  #upload(): void {
    const builder = this.#builder;
    if (!builder) return;
    this.#builder = undefined;
    this.#nextSlot = 0;
    const upload = builder.finish();
    // Reported when it is awaited.
    upload.catch(() => {});
    this.#uploads.push(upload);
  }
}
