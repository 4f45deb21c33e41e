// What every job that changes a chain's shape shares: writing to layers below the top, changing a backing name,
// and leaving the chain frozen and indexed however the job ends. Until then, requests go on through the old
// layers. That is sound because no job changes what the top reads as, or frees a cluster that it reads from.
import { SvdError, toSvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { AUTOCLEAR, type Header, withBacking } from "../../format/qcow2/header.js";
import { withIndex } from "../../format/svd/extension.js";
import { readLayerRecord } from "../../format/svd/layer-record.js";
import type { Trail } from "../chain/bookmarks.js";
import type { Chain } from "../chain/chain.js";
import { trailOf } from "../chain/following.js";
import { refreshIndex } from "../chain/indexing.js";
import { asQcow2, type Layer } from "../chain/layer.js";
import { abandon, freeze, type LayerWriter, qcow2WriterIn, thaw } from "../chain/layer-writer.js";
import { Interrupted, type Job } from "../chain/maintenance.js";
import { checkInPlace } from "../chain/naming.js";
import type { Link } from "../chain/open-links.js";
import type { Mirror, Shape } from "../chain/shape.js";
import { Stack } from "../chain/stack.js";
import { replaceIndex } from "../index/index-writer.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { recordSnapshot, updateRecord } from "../qcow2/record.js";
import type { Qcow2Writer } from "../qcow2/writer.js";
import type { Cursor, Paced } from "./pace.js";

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

type Reindex = "all" | "top" | "none";

export class ChainEdit implements Paced {
  readonly chain: Chain;
  readonly wanted: AbortSignal;
  readonly cursor: Cursor;
  /** As when the step began. Positions count in this list, and hold in later steps, since a snapshot only adds. */
  readonly links: readonly Link[];
  readonly #shape: Shape;
  /** As the headers now have it. */
  #next: readonly Link[];
  readonly #thawed = new Map<Layer, LayerWriter>();
  readonly #stacks: Stack[] = [];
  #trail: Trail | undefined;

  private constructor(chain: Chain, shape: Shape, wanted: AbortSignal, cursor: Cursor) {
    this.chain = chain;
    this.#shape = shape;
    this.wanted = wanted;
    this.cursor = cursor;
    this.links = this.#next = shape.state.links;
  }

  /**
   * If a snapshot or a resize interrupts `work`, it is run again afterwards, and its sweep goes on where it was.
   * `reindex` says which of the layers that were written get a valid index. With "none", even the top may lack one.
   */
  static run(
    chain: Chain,
    job: Job<Shape>,
    work: (edit: ChainEdit) => Promise<void>,
    reindex: Reindex = "all",
  ): Promise<void> {
    const cursor = { offset: 0, dueAt: 0 };
    return job.step(async (shape, wanted) => {
      await shape.freezeRetired();
      const edit = new ChainEdit(chain, shape, wanted, cursor);
      edit.#trail = await trailOf(chain);
      await edit.viewOf(edit.links.length - 1);
      await work(edit).catch(async (error) => {
        // Whoever interrupts is waiting, and writes an index anyway.
        if (error instanceof Interrupted) await edit.#settle("none");
        else await edit.#settle(reindex === "none" ? "top" : reindex).catch(() => {});
        throw error;
      });
      await edit.#settle(reindex);
    });
  }

  /** The disk that the layer at `position` shows. Ask before `writerOf`, while its index can still be believed. */
  async viewOf(position: number): Promise<Stack> {
    let { stack } = this.#shape.state;
    if (position < this.links.length - 1) {
      stack = new Stack(layersOf(this.links.slice(0, position + 1)));
      this.#stacks.push(stack);
    }
    if (position > 0) await stack.backingMap(position).findIndex();
    return stack;
  }

  /** As `viewOf(last)`, for work that goes on to make one layer of those from `first` to `last`. */
  async viewToMerge(first: number, last: number): Promise<Stack> {
    const view = await this.viewOf(last);
    await this.#trail?.beforeMerge(view, first, last === this.links.length - 1);
    return view;
  }

  /** Once the layer `base` has come to read as `source` does. */
  pushedDown(source: Layer, base: Layer): void {
    this.#trail?.pushedDown(source, base);
  }

  qcow2At(position: number): Qcow2Layer {
    return asQcow2(this.links[position].layer);
  }

  /** Its writes must be made `exclusively`. */
  async writerOf(position: number): Promise<LayerWriter> {
    const { layer, path } = this.links[position];
    const known = layer === this.#shape.writer.layer ? this.#shape.writer : this.#thawed.get(layer);
    if (known) return known;
    if (!layer.file) {
      const kind = layer.format === "raw" ? "remote" : layer.format;
      throw new SvdError("READ_ONLY", `a ${kind} base cannot be written to`, { file: path });
    }
    if (this.chain.pool.users(layer) > 1) {
      throw new SvdError("LOCKED", "the image is in use: another export reads it", { file: path });
    }
    checkInPlace(this.links[position]);
    // Most likely a chmod, but a write whose mtime was put back looks the same, and old tables would spoil the file.
    if (layer.format === "qcow2" && layer.file.isTouched()) await this.#shape.pause(() => layer.reread());
    if (layer.format === "qcow2" && layer.isLogged) {
      (await import("../recovery/recover.js")).refuseIfPending(layer, this.#shape.writer.layer);
    }
    const writer = await thaw(layer);
    this.#thawed.set(layer, writer);
    return writer;
  }

  async qcow2WriterOf(position: number): Promise<Qcow2Writer> {
    return qcow2WriterIn(await this.writerOf(position), "backing file");
  }

  /**
   * As `writerOf`, for a layer that will come to read differently. File times can be lost in a power cut, so the
   * indexes that describe it are first made stale durably: the top's by its flag, and all by the layer's header.
   */
  async rewriterOf(position: number): Promise<LayerWriter> {
    const writer = await this.writerOf(position);
    await this.chain.protection?.log(writer, this.links[position].path);
    const [{ layer }, top] = [writer, this.#shape.writer.layer];
    if (top.format === "qcow2" && top.header.autoclear & AUTOCLEAR.svdIndex) {
      await top.updateHeader((header) => ({ ...header, autoclear: header.autoclear & ~AUTOCLEAR.svdIndex }));
    }
    if (layer.format === "qcow2") {
      await updateRecord(layer, { generation: (readLayerRecord(layer.header).generation + 1) >>> 0 });
    }
    return writer;
  }

  /** Runs `work` while no request touches `[start, end)`. */
  exclusively<T>(start: number, end: number, work: () => Promise<T>): Promise<T> {
    return this.#shape.lock.run(start, end, true, work);
  }

  setMirror(mirror: Mirror | undefined): Promise<void> {
    return this.#shape.setMirror(mirror);
  }

  /** Puts a layer on other layers, through which it must read the same, durably. */
  async relink(writer: Qcow2Writer, backing: Backing): Promise<void> {
    const position = this.#next.findIndex((link) => link.layer === writer.layer);
    const next = [...backing.links, ...this.#next.slice(position)];
    let failure: unknown;
    const store = async (): Promise<void> => {
      await storeBacking(writer, backing).catch((error: unknown) => {
        // If only the flush has failed, the header has changed all the same.
        if (decodeName(writer.layer.header.backingName) !== backing.name) throw error;
        failure = error;
      });
      this.#next = next;
    };
    // Without a backing name, version 2 zeroes a cluster by unmapping it, and the old layers would show there.
    const isUrgent = writer === this.#shape.writer && writer.layer.header.version < 3 && !backing.name;
    await (isUrgent ? this.#shape.replaceLayers(next, writer, store) : store());
    if (failure) throw failure;
  }

  /** After the file at `position` has taken the name, and so the place, of the one above it. */
  tookPlaceOfChild(position: number): void {
    const [{ layer }, { path }] = this.#next.slice(position, position + 2);
    this.#next = this.#next.toSpliced(position, 2, { layer, path });
  }

  /** Makes a lower layer, which holds all that the top does, the top. */
  async pivot(writer: LayerWriter): Promise<void> {
    this.#next = this.#next.slice(0, this.#next.findIndex((link) => link.layer === writer.layer) + 1);
    this.#thawed.delete(writer.layer);
    await this.#shape.replaceLayers(this.#next, writer);
  }

  async #settle(reindex: Reindex): Promise<void> {
    const layers = layersOf(this.#next);
    const failures: unknown[] = [];
    const note = (error: unknown): void => void failures.push(error);
    // Those that stay here have failed to finish, or have left the chain.
    const unfinished = this.#thawed;
    // From the base up: an index holds the stamps of the layers below it.
    for (const [position, layer] of layers.entries()) {
      const writer = unfinished.get(layer);
      if (!writer) continue;
      if (layer.format === "qcow2") await recordSnapshot(layer).catch(note);
      if (reindex === "all") await refreshIndex(layers.slice(0, position + 1), writer).catch(note);
      await freeze(writer).then(() => unfinished.delete(layer), note);
    }
    const { writer } = this.#shape;
    if (reindex !== "none" && !layers.some((layer) => unfinished.has(layer)))
      await refreshIndex(layers, writer).catch(note);
    await this.#shape.replaceLayers(this.#next, writer, () => unfinished.forEach(abandon));
    for (const stack of this.#stacks) stack.close();
    if (failures.length > 0) throw failures[0];
    await this.#trail?.save(layers).catch(() => {});
  }
}
