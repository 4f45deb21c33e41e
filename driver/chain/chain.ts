// A chain as a `Disk`. Asynchronous requests lock the range that they touch: reads shared, changes exclusive
// and by whole clusters. So no request is still using a cluster by the time that it is freed. `tryRead` and
// `tryWrite` finish within one turn of the event loop, and need no lock.
import { SvdError } from "../../format/error.js";
import { alignDown, alignUp } from "../../format/units.js";
import { checkChange, checkRange, type Disk, type Extent, type Lineage, type ZeroOptions } from "../disk.js";
import { beginRequest } from "../host/event-loop.js";
import { Mutex } from "../mutex.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { RangeLock } from "../range-lock.js";
import type { Layer } from "./layer.js";
import type { LayerPool } from "./layer-pool.js";
import { freeze, type LayerWriter, lockUnitOf, openWriter } from "./layer-writer.js";
import { lineageOf } from "./lineage.js";
import { Maintenance } from "./maintenance.js";
import type { Link } from "./open-links.js";
import { type Location, Stack } from "./stack.js";

/** All that changes together when a layer is added or removed. */
export interface ChainState {
  /** Base first. */
  readonly links: readonly Link[];
  readonly stack: Stack;
  /** For the top; undefined if the chain is read-only. */
  readonly writer: LayerWriter | undefined;
}

/** Repeats every change to the top somewhere else. */
export interface Mirror {
  /** Changes lock whole units of this size. */
  readonly unit: number;
  /** Called after a change, failed or not, while its range is still locked. */
  repeat(offset: number, length: number): Promise<void>;
  flush(): Promise<void>;
}

export class Chain implements Disk {
  readonly pool: LayerPool;
  /** Called once, when an index turns out stale or damaged and reads begin to walk. */
  onStale: ((message: string) => void) | undefined;
  /** Snapshots, index builds and other changes to the chain's shape take turns here. */
  readonly maintenance = new Maintenance(() => this.path);
  /** Set and cleared within a pause. */
  mirror: Mirror | undefined;
  /** How many requests have been made, so that a job can tell when the disk is busy. */
  requests = 0;
  #state: ChainState;
  readonly #lock = new RangeLock();
  /** Set while requests are held back. */
  #paused: Promise<void> | undefined;
  /** Former tops whose last writes may not be durable yet, oldest first. */
  readonly #retired: LayerWriter[] = [];
  readonly #freezes = new Mutex();
  #closing: Promise<void> | undefined;

  private constructor(links: readonly Link[], writer: LayerWriter | undefined, pool: LayerPool) {
    this.pool = pool;
    this.#state = this.stateFor(links, writer);
  }

  /** Takes over the layers, and releases them on failure. It is writable if its top's file is. */
  static async from(links: readonly Link[], pool: LayerPool): Promise<Chain> {
    const top = links[links.length - 1].layer;
    try {
      return new Chain(links, top.file?.writable ? await openWriter(top) : undefined, pool);
    } catch (error) {
      await pool.release(links.map((link) => link.layer));
      throw error;
    }
  }

  get state(): ChainState {
    return this.#state;
  }

  get top(): Layer {
    return this.#state.links[this.#state.links.length - 1].layer;
  }

  /** Of the top. */
  get path(): string {
    return this.#state.links[this.#state.links.length - 1].path;
  }

  get size(): number {
    return this.#state.stack.size;
  }

  get readOnly(): boolean {
    return this.#state.writer === undefined;
  }

  tryRead(offset: number, target: Buffer, start: number, length: number): boolean {
    const { stack } = this.#state;
    if (this.#paused || this.#closing || offset < 0 || offset + length > stack.size) return false;
    this.requests++;
    return stack.tryRead(offset, target, start, length);
  }

  tryWrite(offset: number, source: Buffer, start: number, length: number): boolean {
    const { stack, writer } = this.#state;
    if (this.#paused || this.#closing || !writer || offset < 0 || offset + length > stack.size) return false;
    this.requests++;
    return length > 0 && !this.mirror && writer.tryWrite(offset, source, start, length);
  }

  read(offset: number, target: Buffer): Promise<void> {
    return this.#look(offset, target.length, (stack) => stack.read(offset, target));
  }

  extents(offset: number, length: number): Promise<Extent[]> {
    return this.#look(offset, length, (stack) => stack.extents(offset, length));
  }

  locate(offset: number, length: number): Promise<Location[]> {
    return this.#look(offset, length, (stack) => stack.locate(offset, length));
  }

  write(offset: number, source: Buffer): Promise<void> {
    return this.change(offset, source.length, (writer, stack) => writer.write(offset, source, stack));
  }

  zero(offset: number, length: number, options: ZeroOptions = {}): Promise<void> {
    return this.change(offset, length, (writer, stack) => writer.zero(offset, length, options, stack));
  }

  discard(offset: number, length: number): Promise<void> {
    return this.change(offset, length, (writer, stack) => writer.discard(offset, length, stack));
  }

  async flush(): Promise<void> {
    this.#checkOpen();
    // The top of now: if a snapshot retires it meanwhile, it is still the one that holds the caller's writes.
    const { writer } = this.#state;
    const { mirror } = this;
    if (this.#retired.length > 0) await this.freezeRetired();
    await writer?.flush();
    await mirror?.flush();
  }

  lineage(): Promise<Lineage> {
    return lineageOf(this.#state.stack);
  }

  /** Runs `work` while no other request touches the clusters of a range. */
  async change(
    offset: number,
    length: number,
    work: (writer: LayerWriter, stack: Stack) => Promise<void>,
  ): Promise<void> {
    this.#checkOpen();
    while (this.#paused) await this.#paused;
    checkChange(this, offset, length, this.path);
    if (length === 0) return;
    const { stack, writer } = this.#state;
    const { top, mirror } = this;
    this.requests++;
    beginRequest();
    const unit = Math.max(lockUnitOf(top), mirror?.unit ?? 1);
    await this.exclusively(alignDown(offset, unit), alignUp(offset + length, unit), () => {
      const changed = work(writer as LayerWriter, stack);
      return mirror ? changed.finally(() => mirror.repeat(offset, length)) : changed;
    });
  }

  /** Locks `[start, end)` for a job that has the turn of `maintenance`, and so may write to any layer. */
  exclusively<T>(start: number, end: number, work: () => Promise<T>): Promise<T> {
    return this.#lock.run(start, end, true, work);
  }

  /** Lets the requests in flight end, and holds new ones back while `work` runs. */
  async pause<T>(work: () => Promise<T> | T): Promise<T> {
    while (this.#paused) await this.#paused;
    const result = this.#lock.run(0, Number.POSITIVE_INFINITY, true, async () => work());
    const resume = (): void => {
      this.#paused = undefined;
    };
    this.#paused = result.then(resume, resume);
    return result;
  }

  /** Makes a state to `switchTo`. The time that this takes grows with the depth, so call it outside a pause. */
  stateFor(links: readonly Link[], writer: LayerWriter | undefined): ChainState {
    let told = false;
    const onStale = (layer: Qcow2Layer, reason: string): void => {
      if (told || this.#state.stack !== stack) return;
      told = true;
      this.onStale?.(`${layer.file.name}: the index is stale, so reads walk the chain: ${reason}`);
    };
    const stack = new Stack(
      links.map((link) => link.layer),
      onStale,
    );
    return { links, stack, writer };
  }

  /**
   * Within a pause, if the layers differ. Retaining layers is the caller's job. A writer left behind is frozen
   * by the next flush, unless `retire` is false.
   */
  switchTo(next: ChainState, { retire = true }: { retire?: boolean } = {}): void {
    const old = this.#state;
    this.#state = next;
    if (retire && old.writer && old.writer !== next.writer) this.#retired.push(old.writer);
    // Later, to keep a pause short. What requests in flight still cache is evicted in the usual way.
    if (old.stack !== next.stack) setImmediate(() => old.stack.close());
  }

  /** Makes the former tops durable and read-only. */
  freezeRetired(): Promise<void> {
    return this.#freezes.run(async () => {
      for (; this.#retired.length > 0; this.#retired.shift()) await freeze(this.#retired[0]);
    });
  }

  close(): Promise<void> {
    this.#closing ??= this.maintenance.end(() =>
      this.pause(async () => {
        const { stack, writer } = this.#state;
        try {
          await this.freezeRetired();
          await writer?.finish();
        } finally {
          stack.close();
          await this.pool.release(stack.layers);
        }
      }),
    );
    return this.#closing;
  }

  #checkOpen(): void {
    if (this.#closing) throw new SvdError("INVALID_ARGUMENT", "the disk has been closed", { file: this.path });
  }

  async #look<T>(offset: number, length: number, work: (stack: Stack) => Promise<T>): Promise<T> {
    this.#checkOpen();
    while (this.#paused) await this.#paused;
    checkRange(this, offset, length, this.path);
    const { stack } = this.#state;
    this.requests++;
    beginRequest();
    return this.#lock.run(offset, offset + length, false, () => work(stack));
  }
}
