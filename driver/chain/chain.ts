// A chain as a `Disk`. Asynchronous requests lock the range that they touch: reads shared, changes exclusive
// and by whole clusters. So no request is still using a cluster by the time that it is freed. `tryRead` and
// `tryWrite` finish within one turn of the event loop, and need no lock.
import { SvdError } from "../../format/error.js";
import { alignDown, alignUp } from "../../format/units.js";
import {
  checkChange,
  checkRange,
  type DeferredReads,
  type Disk,
  type Extent,
  type Lineage,
  type ZeroOptions,
} from "../disk.js";
import { beginRequest } from "../host/event-loop.js";
import type { IndexOptions } from "../index/index-writer.js";
import type { Qcow2Writer } from "../qcow2/writer.js";
import type { Layer } from "./layer.js";
import type { LayerPool } from "./layer-pool.js";
import { type LayerWriter, lockUnitOf, openWriter, qcow2WriterIn } from "./layer-writer.js";
import { lineageOf } from "./lineage.js";
import { type Job, Maintenance } from "./maintenance.js";
import type { Link } from "./open-links.js";
import { type ChainState, Shape } from "./shape.js";
import type { Location, Stack } from "./stack.js";

let chainsOpened = 0;

/** Keeps what a chain has acknowledged alive when its process dies. */
export interface Protection {
  /** For the writer of a layer that may become the top, before its first change. */
  log(writer: LayerWriter, path: string): Promise<void>;
  /** Before a restart can take that layer for the top. */
  entrust(writer: LayerWriter): Promise<void>;
}

export class Chain implements Disk {
  readonly pool: LayerPool;
  /** Called once, when an index turns out stale or damaged and reads begin to walk. */
  onStale: ((message: string) => void) | undefined;
  /** Set on a chain that is served. */
  protection: Protection | undefined;
  readonly #shape: Shape;
  readonly #maintenance: Maintenance<Shape>;
  readonly #serial = chainsOpened++;
  #requests = 0;
  #closing: Promise<void> | undefined;

  private constructor(links: readonly Link[], writer: LayerWriter | undefined, pool: LayerPool) {
    this.pool = pool;
    this.#shape = new Shape(links, writer, pool, (message) => {
      // A change makes indexes stale by its own doing, and rebuilds them.
      if (this.#maintenance.busy) return false;
      this.onStale?.(message);
      return true;
    });
    this.#maintenance = new Maintenance(this.#shape, () => this.path);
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
    return this.#shape.state;
  }

  get top(): Layer {
    const { links } = this.#shape.state;
    return links[links.length - 1].layer;
  }

  /** Of the top. Refuses a read-only chain. */
  get writer(): LayerWriter {
    return this.#shape.writer;
  }

  /** As `writer`, for work on what a raw image lacks. */
  qcow2Writer(what: string): Qcow2Writer {
    return qcow2WriterIn(this.writer, what);
  }

  /** How many have been made, so that a job can tell when the disk is busy. */
  get requests(): number {
    return this.#requests;
  }

  /** Of the top. */
  get path(): string {
    return this.#shape.path;
  }

  get size(): number {
    return this.#shape.state.stack.size;
  }

  get readOnly(): boolean {
    return this.#shape.state.writer === undefined;
  }

  tryRead(offset: number, target: Buffer, start: number, length: number, later?: DeferredReads): boolean {
    const { stack } = this.#shape.state;
    if (this.#shape.paused || this.#closing || offset < 0 || offset + length > stack.size) return false;
    this.#requests++;
    return stack.tryRead(offset, target, start, length, later);
  }

  tryWrite(offset: number, source: Buffer, start: number, length: number): boolean {
    const { stack, writer } = this.#shape.state;
    if (this.#shape.paused || this.#closing || !writer || offset < 0 || offset + length > stack.size) return false;
    this.#requests++;
    if (length === 0 || this.#shape.mirror) return false;
    const unit = lockUnitOf(writer.layer);
    const isAlone = this.#shape.lock.isFree(alignDown(offset, unit), alignUp(offset + length, unit));
    return writer.tryWrite(offset, source, start, length, isAlone ? stack : undefined);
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
    await this.#shape.flush();
  }

  lineage(): Promise<Lineage> {
    return lineageOf(this.#shape.state.stack);
  }

  /** Runs `work` while no other request touches the clusters of a range. */
  async change(
    offset: number,
    length: number,
    work: (writer: LayerWriter, stack: Stack) => Promise<void>,
  ): Promise<void> {
    this.#checkOpen();
    while (this.#shape.paused) await this.#shape.paused;
    checkChange(this, offset, length, this.path);
    if (length === 0) return;
    const { stack } = this.#shape.state;
    const { writer, mirror } = this.#shape;
    this.#requests++;
    beginRequest();
    const unit = Math.max(lockUnitOf(writer.layer), mirror?.unit ?? 1);
    await this.#shape.lock.run(alignDown(offset, unit), alignUp(offset + length, unit), true, () => {
      const changed = work(writer, stack);
      return mirror ? changed.finally(() => mirror.repeat(offset, length)) : changed;
    });
  }

  /** For a short change to the layers. It waits for other such changes, and interrupts a job. */
  reshape<T>(work: (shape: Shape) => Promise<T>): Promise<T> {
    return this.#maintenance.run(work);
  }

  /** As `reshape`, for different chains at once. `shapes` is in the order of `chains`. */
  static async reshapeTogether<T>(chains: readonly Chain[], work: (shapes: Shape[]) => Promise<T>): Promise<T> {
    if (new Set(chains).size < chains.length) throw new SvdError("INVALID_ARGUMENT", "name each disk once");
    const innermost = (): Promise<T> => work(chains.map((chain) => chain.#shape));
    // Always in one order, so that two callers cannot wait for each other.
    const inOrder = chains.toSorted((a, b) => a.#serial - b.#serial);
    return inOrder.reduceRight((inner, chain) => () => chain.reshape(inner), innermost)();
  }

  /** For a long change to the layers. Other jobs are refused until it ends. */
  runJob<T>(name: string, signal: AbortSignal | undefined, work: (job: Job<Shape>) => Promise<T>): Promise<T> {
    return this.#maintenance.runJob(name, signal, work);
  }

  /** Gives the top a new index; or, if it can hold none, removes the old one and returns why. */
  reindex(options?: IndexOptions): Promise<string | undefined> {
    return this.reshape((shape) => shape.reindex(options));
  }

  /** Swaps the top for one that `make` opens, and so forgets its writes. Requests wait from the moment of the call. */
  discardTop(make: (below: readonly Link[]) => Promise<Link>): Promise<void> {
    return this.#shape.discardTop(make);
  }

  /** Makes the former tops durable and read-only. */
  freezeRetired(): Promise<void> {
    return this.#shape.freezeRetired();
  }

  close(): Promise<void> {
    this.#closing ??= this.#maintenance.end(() => this.#shape.close());
    return this.#closing;
  }

  #checkOpen(): void {
    if (this.#closing) throw new SvdError("INVALID_ARGUMENT", "the disk has been closed", { file: this.path });
  }

  async #look<T>(offset: number, length: number, work: (stack: Stack) => Promise<T>): Promise<T> {
    this.#checkOpen();
    while (this.#shape.paused) await this.#shape.paused;
    checkRange(this, offset, length, this.path);
    const { stack } = this.#shape.state;
    this.#requests++;
    beginRequest();
    return await this.#shape.lock.run(offset, offset + length, false, () => work(stack));
  }
}
