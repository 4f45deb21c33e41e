// The layers of an open chain, and every way to change them while requests go on. Each method takes the pause that
// it needs, and keeps the pool's counts right. A `Chain` lends its shape to one change at a time.
import { SvdError } from "../../format/error.js";
import { Mutex } from "../concurrency/mutex.js";
import { RangeLock } from "../concurrency/range-lock.js";
import { shareEventLoop } from "../host/event-loop.js";
import { type IndexOptions, whyNoIndex } from "../index/index-writer.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import { storeIndex } from "./indexing.js";
import type { LayerPool } from "./layer-pool.js";
import { abandon, freeze, type LayerWriter, openWriter } from "./layer-writer.js";
import type { Link } from "./open-links.js";
import { Stack } from "./stack.js";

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

/** A former top, whose last writes may not be durable yet. */
interface Retired {
  writer: LayerWriter;
  beforeFreeze: Succession["beforeFreeze"];
}

/** How a new top takes over from the present one. */
export interface Succession {
  /** Of the new top. */
  path: string;
  /** Of the present top, from then on. */
  frozenPath: string;
  /** Runs after the last write to the present top, while its header can still be changed. */
  beforeFreeze?: () => Promise<void>;
}

/** A new top that is ready for `Shape.switchTogether`. */
export interface StagedTop {
  readonly shape: Shape;
  readonly state: ChainState;
  readonly beforeFreeze: Succession["beforeFreeze"];
}

export class Shape {
  /** Requests lock the range that they touch, and so do jobs that write to any layer. */
  readonly lock = new RangeLock();
  readonly #pool: LayerPool;
  readonly #onStale: (message: string) => boolean;
  #state: ChainState;
  #mirror: Mirror | undefined;
  #paused: Promise<void> | undefined;
  /** Oldest first. */
  readonly #retired: Retired[] = [];
  readonly #freezes = new Mutex();

  /** Takes over one hold on each layer. `onStale` is called for each stack until it returns true. */
  constructor(
    links: readonly Link[],
    writer: LayerWriter | undefined,
    pool: LayerPool,
    onStale: (message: string) => boolean,
  ) {
    this.#pool = pool;
    this.#onStale = onStale;
    this.#state = this.#stateFor(links, writer);
  }

  get state(): ChainState {
    return this.#state;
  }

  /** Of the top. */
  get path(): string {
    return this.#state.links[this.#state.links.length - 1].path;
  }

  get writer(): LayerWriter {
    if (this.#state.writer) return this.#state.writer;
    throw new SvdError("READ_ONLY", "the disk is open read-only", { file: this.path });
  }

  get mirror(): Mirror | undefined {
    return this.#mirror;
  }

  /** Set while requests are held back. */
  get paused(): Promise<void> | undefined {
    return this.#paused;
  }

  /** Lets the requests in flight end, and holds new ones back while `work` runs. */
  async pause<T>(work: () => Promise<T> | T): Promise<T> {
    while (this.#paused) await this.#paused;
    const result = this.lock.run(0, Number.POSITIVE_INFINITY, true, async () => work());
    const resume = (): void => {
      this.#paused = undefined;
    };
    this.#paused = result.then(resume, resume);
    return result;
  }

  async flush(): Promise<void> {
    // Those of now: if a snapshot retires the top meanwhile, it is still the one that holds the caller's writes.
    const [{ writer }, mirror] = [this.#state, this.#mirror];
    for (const former of [...this.#retired]) await former.writer.flush();
    await writer?.flush();
    await mirror?.flush();
  }

  /** Makes the former tops durable and read-only. */
  freezeRetired(): Promise<void> {
    return this.#freezes.run(async () => {
      for (; this.#retired.length > 0; this.#retired.shift()) {
        await this.#retired[0].beforeFreeze?.();
        await freeze(this.#retired[0].writer);
      }
    });
  }

  setMirror(mirror: Mirror | undefined): Promise<void> {
    return this.pause(() => {
      this.#mirror = mirror;
    });
  }

  /** Does all that takes time in adding the layer of `writer`. */
  async stageTop(writer: LayerWriter, { path, frozenPath, beforeFreeze }: Succession): Promise<StagedTop> {
    const links = this.#state.links.with(-1, { layer: this.writer.layer, path: frozenPath });
    const state = this.#stateFor([...links, { layer: writer.layer, path }], writer);
    await state.stack.backingMap(links.length).findIndex();
    return { shape: this, state, beforeFreeze };
  }

  /** Takes over the hold on each new top, at one instant, and with no I/O. Returns how long requests waited. */
  static async switchTogether(tops: readonly StagedTop[]): Promise<{ pauseSeconds: number }> {
    const pausedAt = performance.now();
    let moving = tops.length;
    let release: () => void;
    const released = new Promise<void>((resolve) => {
      release = resolve;
    });
    const arrive = (): Promise<void> => {
      if (--moving > 0) return released;
      release();
      for (const { shape, state, beforeFreeze } of tops) {
        shape.#retired.push({ writer: shape.writer, beforeFreeze });
        shape.#switchTo(state);
      }
      return released;
    };
    await Promise.all(tops.map(({ shape }) => shape.pause(arrive)));
    return { pauseSeconds: (performance.now() - pausedAt) / 1000 };
  }

  /**
   * Goes on with other layers, through which the disk reads the same, and ends any mirroring. `writer` is for their
   * top. `inPause` may change what requests rely on; if it fails, nothing is switched.
   */
  async replaceLayers(
    links: readonly Link[],
    writer: LayerWriter,
    inPause?: () => Promise<void> | void,
  ): Promise<void> {
    const old = this.#state;
    const former = this.writer;
    // Outside the pause, since the time that it takes grows with the depth.
    const next = this.#stateFor(links, writer);
    await this.pause(async () => {
      await inPause?.();
      this.#mirror = undefined;
      this.#switchTo(next);
    });
    for (const layer of next.stack.layers) this.#pool.retain(layer);
    // Nobody needs a former top now, so a failure to flush it is no loss.
    if (former !== writer) await freeze(former).catch(() => abandon(former));
    await this.#pool.release(old.stack.layers);
  }

  /** Swaps the top for one that `make` opens. Requests are held back from the moment of the call. */
  discardTop(make: (below: readonly Link[]) => Promise<Link>): Promise<void> {
    return this.pause(async () => {
      const [below, former] = [this.#state.links.slice(0, -1), this.writer];
      const link = await make(below);
      let unused = link.layer;
      try {
        this.#switchTo(this.#stateFor([...below, link], await openWriter(link.layer)));
        unused = former.layer;
        await freeze(former);
      } finally {
        await this.#pool.release([unused]);
      }
    });
  }

  /** Holds requests back while `resize` changes the size of the top, and then shows what size it has. */
  resizeTop(resize: () => Promise<void>): Promise<void> {
    return this.pause(() => resize().finally(() => this.#refresh()));
  }

  /** Gives the top a new index; or, if it can hold none, removes the old one and returns why. */
  async reindex(options: IndexOptions = {}): Promise<string | undefined> {
    await this.freezeRetired();
    await shareEventLoop();
    const { links, stack, writer } = this.#state;
    const obstacle = whyNoIndex(stack.layers);
    if (!(writer instanceof Qcow2Writer)) return obstacle ?? "the chain is open read-only";
    try {
      await storeIndex(stack.layers, writer, options);
      const next = this.#stateFor(links, writer);
      if (options.spare) await next.stack.backingMap(links.length - 1).findIndex();
      // Only what is cached differs, so requests in flight may finish on the old stack, and no pause is needed.
      this.#switchTo(next);
    } finally {
      if (options.spare) writer.allocator.giveUp(options.spare);
    }
    return obstacle;
  }

  close(): Promise<void> {
    return this.pause(async () => {
      const { stack, writer } = this.#state;
      try {
        await this.freezeRetired();
        await writer?.finish();
      } finally {
        stack.close();
        await this.#pool.release(stack.layers);
      }
    });
  }

  #refresh(): void {
    this.#switchTo(this.#stateFor(this.#state.links, this.#state.writer));
  }

  #stateFor(links: readonly Link[], writer: LayerWriter | undefined): ChainState {
    let told = false;
    const stack: Stack = new Stack(
      links.map((link) => link.layer),
      ({ file }, reason) => {
        if (told || this.#state.stack !== stack) return;
        told = this.#onStale(`${file.name}: the index is stale, so reads walk the chain: ${reason}`);
      },
    );
    return { links, stack, writer };
  }

  #switchTo(next: ChainState): void {
    const old = this.#state;
    this.#state = next;
    // Later, to keep a pause short. What requests in flight still cache is evicted in the usual way.
    setImmediate(() => old.stack.close());
  }
}
