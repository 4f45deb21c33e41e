// What every job that changes a chain's shape shares: writing to layers below the top, changing a backing name,
// and leaving the chain frozen and indexed however the job ends. Until then, requests go on through the old
// layers. That is sound because no job changes what the top reads as, or frees a cluster that it reads from.
import { SvdError, toSvdError } from "../../format/error.js";
import { type Header, withBacking } from "../../format/qcow2/header.js";
import { withIndex } from "../../format/svd/extension.js";
import type { Chain } from "../chain/chain.js";
import { refreshIndex } from "../chain/indexing.js";
import type { Layer } from "../chain/layer.js";
import { abandon, freeze, type LayerWriter, thaw } from "../chain/layer-writer.js";
import { checkInPlace } from "../chain/naming.js";
import type { Link } from "../chain/open-links.js";
import { Stack } from "../chain/stack.js";
import { replaceIndex } from "../index/index-writer.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import type { Qcow2Writer } from "../qcow2/writer.js";

/** What a layer is to stand on. */
export interface Backing {
  /** Base first; empty for no backing file. */
  links: readonly Link[];
  name: string | undefined;
  format: string | undefined;
}

export const layersOf = (links: readonly Link[]): Layer[] => links.map((link) => link.layer);

function headerOn(layer: Qcow2Layer, { name, format }: Omit<Backing, "links">): Header {
  try {
    return withBacking(layer.header, name, format);
  } catch (error) {
    throw toSvdError(error, layer.file.name);
  }
}

export function checkBackingFits(layer: Qcow2Layer, backing: Omit<Backing, "links">): void {
  if (layer.canUpdateHeader(withIndex(headerOn(layer, backing), undefined))) return;
  throw new SvdError("LIMIT", "the header has no room for the new backing file name", { file: layer.file.name });
}

/** Changes the header alone, atomically. */
export async function storeBacking(writer: Qcow2Writer, backing: Omit<Backing, "links">): Promise<void> {
  const { layer } = writer;
  if (!layer.canUpdateHeader(headerOn(layer, backing))) await replaceIndex(writer, undefined);
  await layer.updateHeader(() => headerOn(layer, backing));
}

export class Rework {
  readonly chain: Chain;
  /** As when the job began. Positions count in this list. */
  readonly links: readonly Link[];
  /** As the headers now have it. */
  #next: readonly Link[];
  #topWriter: LayerWriter;
  readonly #thawed = new Map<Layer, LayerWriter>();
  readonly #stacks: Stack[] = [];

  private constructor(chain: Chain) {
    this.chain = chain;
    this.links = this.#next = chain.state.links;
    this.#topWriter = chain.state.writer as LayerWriter;
  }

  /** The caller has the turn of `chain.maintenance`, or is the only user of the chain, which is writable. */
  static async run(chain: Chain, work: (rework: Rework) => Promise<void>): Promise<void> {
    await chain.freezeRetired();
    const rework = new Rework(chain);
    const { onStale } = chain;
    // Indexes go stale by our own doing, and are rebuilt at the end.
    chain.onStale = undefined;
    try {
      await rework.viewOf(rework.links.length - 1);
      await work(rework).catch(async (error) => {
        await rework.#settle().catch(() => {});
        throw error;
      });
      await rework.#settle();
    } finally {
      chain.onStale = onStale;
    }
  }

  /** The disk that the layer at `position` shows. Ask before `writerOf`, while its index can still be believed. */
  async viewOf(position: number): Promise<Stack> {
    let { stack } = this.chain.state;
    if (position < this.links.length - 1) {
      stack = new Stack(layersOf(this.links.slice(0, position + 1)));
      this.#stacks.push(stack);
    }
    if (position > 0) await stack.backingMap(position).findIndex();
    return stack;
  }

  /** Its writes must hold `chain.exclusively`. */
  async writerOf(position: number): Promise<LayerWriter> {
    const { layer, path } = this.links[position];
    if (layer === this.#topWriter.layer) return this.#topWriter;
    if (!layer.file) throw new SvdError("READ_ONLY", "a remote base cannot be written to", { file: path });
    if (this.chain.pool.users(layer) > 1) {
      throw new SvdError("LOCKED", "the image is in use: another export reads it", { file: path });
    }
    checkInPlace(this.links[position]);
    // Most likely a chmod, but a write whose mtime was put back looks the same, and old tables would spoil the file.
    if (layer.format === "qcow2" && layer.file.isTouched()) await this.chain.pause(() => layer.reread());
    const writer = await thaw(layer);
    this.#thawed.set(layer, writer);
    return writer;
  }

  /** Puts a layer on other layers, through which it must read the same, durably. */
  async relink(writer: Qcow2Writer, backing: Backing): Promise<void> {
    const { chain } = this;
    const position = this.links.findIndex((link) => link.layer === writer.layer);
    const store = async (): Promise<void> => {
      await storeBacking(writer, backing);
      this.#next = [...backing.links, ...this.links.slice(position)];
    };
    if (writer !== this.#topWriter || writer.layer.header.version >= 3 || backing.name) return store();
    // Without a backing name, version 2 zeroes a cluster by unmapping it, and the old layers would show there.
    await chain.pause(() =>
      store().finally(() => {
        if (!writer.layer.header.backingName) this.#next = this.links.slice(position);
        chain.switchTo(chain.stateFor(this.#next, writer));
      }),
    );
  }

  /** Makes a lower layer, which holds all that the top does, the top. */
  async pivot(writer: LayerWriter): Promise<void> {
    const { chain } = this;
    this.#next = this.links.slice(0, this.links.findIndex((link) => link.layer === writer.layer) + 1);
    this.#thawed.delete(writer.layer);
    const former = this.#topWriter;
    this.#topWriter = writer;
    const state = chain.stateFor(this.#next, writer);
    await chain.pause(() => {
      chain.mirror = undefined;
      chain.switchTo(state, { retire: false });
    });
    // Nobody needs the former top now, so a failure to flush it is no loss.
    await freeze(former).catch(() => abandon(former));
  }

  async #settle(): Promise<void> {
    const { chain } = this;
    const layers = layersOf(this.#next);
    const failures: unknown[] = [];
    const note = (error: unknown): void => void failures.push(error);
    const unfinished: LayerWriter[] = [];
    // From the base up: an index holds the stamps of the layers below it.
    for (const [position, layer] of layers.entries()) {
      const writer = this.#thawed.get(layer);
      if (!writer) continue;
      await refreshIndex(layers.slice(0, position + 1), writer).catch(note);
      await freeze(writer).catch((error) => {
        note(error);
        unfinished.push(writer);
      });
    }
    if (unfinished.length === 0) await refreshIndex(layers, this.#topWriter).catch(note);

    const state = chain.stateFor(this.#next, this.#topWriter);
    for (const layer of layers) chain.pool.retain(layer);
    await chain.pause(() => {
      chain.switchTo(state);
      unfinished.forEach(abandon);
    });
    for (const stack of this.#stacks) stack.close();
    await chain.pool.release(layersOf(this.links));
    if (failures.length > 0) throw failures[0];
  }
}
