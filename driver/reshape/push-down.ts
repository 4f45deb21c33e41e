// Copies what some layers hold into the layer below them. Only ranges that those layers hide are written, so the
// top reads the same at every moment. The layers in between do not.
import { alignUp } from "../../format/units.js";
import { type LayerWriter, lockUnitOf } from "../chain/layer-writer.js";
import type { Mirror } from "../chain/shape.js";
import { allLocations, holdsData, type Stack } from "../chain/stack.js";
import type { Range } from "../disk.js";
import { type ChainEdit, layersOf } from "./chain-edit.js";
import type { Pace } from "./pace.js";
import { resizeLayer } from "./resize-layer.js";
import { PIECE_BYTES, type SweepOptions, sweep } from "./sweep.js";

interface Change extends Range {
  zero: boolean;
}

export class PushDown {
  /** Of the layer that is written to. */
  readonly writer: LayerWriter;
  readonly #edit: ChainEdit;
  readonly #source: Stack;
  readonly #target: Stack;

  private constructor(edit: ChainEdit, source: Stack, target: Stack, writer: LayerWriter) {
    this.#edit = edit;
    this.#source = source;
    this.#target = target;
    this.writer = writer;
  }

  /** Makes the layer at `base` writable, and at least as long as the one at `top`. */
  static async open(edit: ChainEdit, top: number, base: number, { signal }: SweepOptions): Promise<PushDown> {
    const source = await edit.viewToMerge(base, top);
    const writer = await edit.rewriterOf(base);
    if (writer.layer.size < source.size) {
      const layers = layersOf(edit.links.slice(0, base + 1));
      // Of what the guest can see, only the last cluster may move.
      const lastByte = Math.max(0, writer.layer.size - 1);
      await edit.exclusively(lastByte - (lastByte % lockUnitOf(writer.layer)), writer.layer.size, () =>
        resizeLayer(layers, writer, source.size, { signal }),
      );
    }
    return new PushDown(edit, source, await edit.viewOf(base), writer);
  }

  /** Makes the first `size` bytes of the base read as the top does, or as zeroes past its end. */
  async run(options: SweepOptions, size: number = this.#source.size): Promise<void> {
    const find = (range: Range): AsyncIterable<Range> => this.#changes(range);
    await sweep(this.#edit, { size, find, copy: this.#copy.bind(this), flush: () => this.writer.flush() }, options);
    this.#edit.pushedDown(this.#source.layers[this.#source.layers.length - 1], this.writer.layer);
  }

  /**
   * As `run`, but beside a guest that writes to the top, and then moves the guest to the base. Its changes are
   * repeated in the base as they come, so the job ends however fast they do, and the pause does no I/O.
   */
  async runAndPivot(options: SweepOptions, beforePivot: () => Promise<void> | void): Promise<void> {
    const edit = this.#edit;
    const stop = new AbortController();
    let failure: unknown;
    // From `beforePivot` on, a restart may open the base, so the guest's writes and flushes depend on it.
    let binding = false;
    const mirror: Mirror = {
      unit: lockUnitOf(this.writer.layer),
      repeat: (offset, length) =>
        this.#repeat(offset, length).catch((error) => {
          failure ??= error;
          stop.abort();
          if (binding) throw error;
        }),
      flush: async () => (binding ? this.writer.flush() : undefined),
    };
    const cancel = (): void => stop.abort();
    options.signal?.addEventListener("abort", cancel);
    if (options.signal?.aborted) cancel();
    await edit.setMirror(mirror);
    try {
      await this.run({ ...options, signal: stop.signal });
      await edit.chain.protection?.entrust(this.writer);
      binding = true;
      await this.writer.flush();
      if (failure) throw failure;
      await beforePivot();
    } catch (error) {
      // What the guest writes from now on is not repeated, so a later step must begin again.
      edit.cursor.offset = 0;
      await edit.setMirror(undefined);
      throw failure ?? error;
    } finally {
      options.signal?.removeEventListener("abort", cancel);
    }
    await edit.pivot(this.writer);
  }

  async #repeat(offset: number, length: number): Promise<void> {
    const buffer = Buffer.allocUnsafe(Math.min(length, PIECE_BYTES));
    for (let at = offset; at < offset + length; at = alignUp(at + 1, PIECE_BYTES)) {
      await this.#copy({ offset: at, length: Math.min(offset + length, alignUp(at + 1, PIECE_BYTES)) - at }, buffer);
    }
  }

  async #copy(piece: Range, buffer: Buffer, pace?: Pace): Promise<number> {
    const joined: Change[] = [];
    for await (const { offset, length, zero } of this.#changes(piece)) {
      const last = joined.at(-1);
      if (last?.zero === zero && last.offset + last.length === offset) last.length += length;
      else joined.push({ offset, length, zero });
    }
    let copiedBytes = 0;
    for (const { offset, length, zero } of joined) {
      if (zero) {
        await this.writer.zero(offset, length, {}, this.#target);
        continue;
      }
      for (const step of pace?.steps({ offset, length }, lockUnitOf(this.writer.layer)) ?? [{ offset, length }]) {
        const bytes = buffer.subarray(0, step.length);
        await this.#source.read(step.offset, bytes);
        await this.writer.write(step.offset, bytes, this.#target);
      }
      copiedBytes += length;
    }
    return copiedBytes;
  }

  async *#changes({ offset, length }: Range): AsyncGenerator<Change> {
    const firstAbove = this.#target.layers.length;
    const sourceEnd = Math.max(offset, Math.min(offset + length, this.#source.size));
    for await (const batch of allLocations(this.#source, offset, sourceEnd - offset)) {
      for (const location of batch) {
        if (location.layerIndex < firstAbove) continue;
        if (location.kind !== "unallocated") yield { ...location, zero: !holdsData(location.kind) };
        // Past the end of a layer in between.
        else if (location.layerIndex > firstAbove) yield* this.#dataToZero(location.offset, location.length);
      }
    }
    yield* this.#dataToZero(sourceEnd, offset + length - sourceEnd);
  }

  async *#dataToZero(offset: number, length: number): AsyncGenerator<Change> {
    for await (const batch of allLocations(this.#target, offset, length)) {
      yield* batch.filter(({ kind }) => holdsData(kind)).map((location) => ({ ...location, zero: true }));
    }
  }
}
