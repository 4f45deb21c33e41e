// Keeps backups incremental through svd's own snapshots and merges. A backup leaves a bookmark, whose anchors each say:
// "but for these ranges, it reads as these layers". Layers are known by stamps that any change moves, so an anchor stays
// true for ever, and merely ceases to apply. An operation that knows what it has kept writes new anchors, under its locks.
import { addRange, coarsen, type RangeSet, unite } from "../../format/range-set.js";
import type { Anchor } from "../../format/svd/bookmark.js";
import { stampOf } from "../../format/svd/stamp.js";
import type { Range } from "../disk.js";
import type { FileState } from "../host/descriptor.js";
import type { HostFile } from "../host/file.js";
import { letStampsSettle } from "../index/stamps.js";
import { type BookmarkFile, listBookmarks, readBookmark, writeBookmark } from "./bookmark-files.js";
import { changedSince } from "./changed-since.js";
import { contentStamp, describeLayers } from "./content-stamp.js";
import type { Layer } from "./layer.js";
import { Stack } from "./stack.js";

/** More are joined with their nearest neighbours. */
const MOST_RANGES = 100_000;
const MOST_ANCHORS = 4;
const END = Number.MAX_SAFE_INTEGER;

type StateOf = (file: HostFile) => FileState;

/** From the files' states alone, so that a top which is open for writing has one too. */
function stampsOf(
  layers: readonly Layer[],
  stateOf: StateOf = (file) => file.descriptor.state,
): (string | undefined)[] {
  return layers.map((layer) => {
    if (layer.files.length === 0) return contentStamp(layer);
    if (layer.files.some((file) => file.isDevice || file.descriptor.access === "unlocked")) return undefined;
    return layer.files.map((file) => stampOf(layer.format, stateOf(file), Buffer.of())).join();
  });
}

function anchorAt(stamps: (string | undefined)[], count: number, ranges: RangeSet): Anchor[] {
  const layers = describeLayers(stamps.slice(0, count));
  return layers?.count === count ? [{ ...layers, ranges }] : [];
}

const applies = (stamps: (string | undefined)[], { count, digest }: Anchor): boolean =>
  anchorAt(stamps, count, [])[0]?.digest === digest;

/** `ranges`, and wherever `view` may differ from its lowest `count` layers, or ends before them. */
async function widened(ranges: RangeSet, view: Stack, count: number): Promise<RangeSet> {
  let changed: RangeSet = [];
  for await (const { offset, length } of changedSince(view, count)) {
    addRange(changed, offset, offset + length);
    if (changed.length > 4 * MOST_RANGES) changed = coarsen(changed, MOST_RANGES);
  }
  addRange(changed, view.size, END);
  return coarsen(unite(ranges, changed), MOST_RANGES);
}

/** The second anchor holds when the top has been written since. */
export async function leaveBookmark(stack: Stack, series: string, id: string): Promise<void> {
  const { layers } = stack;
  const [{ format, file }, stamps] = [layers[layers.length - 1], stampsOf(layers)];
  // What a layer with a log reads as is not in its file alone.
  const isUnsure = (layer: Layer): boolean =>
    contentStamp(layer) === undefined || (layer.format === "qcow2" && layer.isLogged);
  if (format !== "qcow2" || !file || layers.some(isUnsure)) return;
  const anchors = anchorAt(stamps, layers.length, [stack.size, END]);
  if (layers.length > 1)
    anchors.push(...anchorAt(stamps, layers.length - 1, await widened([], stack, layers.length - 1)));
  await writeBookmark(
    file,
    { series, id },
    anchors,
    listBookmarks(layers).filter((former) => former.series === series),
  );
}

async function* merged(set: RangeSet, others: AsyncIterable<Range>): AsyncGenerator<Range> {
  let [next, doneUpTo] = [0, 0];
  function* rest(start: number, end: number): Generator<Range> {
    const offset = Math.max(start, doneUpTo);
    doneUpTo = Math.max(doneUpTo, end);
    if (offset < end) yield { offset, length: end - offset };
  }
  for await (const { offset, length } of others) {
    for (; set[next] < offset; next += 2) yield* rest(set[next], set[next + 1]);
    yield* rest(offset, offset + length);
  }
  for (; next < set.length; next += 2) yield* rest(set[next], set[next + 1]);
}

/** The last range may reach past the end of the disk. */
export async function changedSinceBookmark(
  stack: Stack,
  series: string,
  id: string,
): Promise<AsyncIterable<Range> | undefined> {
  const stamps = stampsOf(stack.layers);
  for (const file of listBookmarks(stack.layers).filter((each) => each.series === series && each.id === id)) {
    const anchor = (await readBookmark(file)).find((each) => applies(stamps, each));
    if (anchor) return merged(anchor.ranges, changedSince(stack, anchor.count));
  }
  return undefined;
}

interface Followed {
  file: BookmarkFile;
  /** As stored. */
  anchors: Anchor[];
  /** The anchors that apply, by the layer that they end at. */
  marks: Map<Layer, RangeSet>;
}

/** The bookmarks of a chain while it changes. A mark stays on its layer, which must go on reading as it did. */
export class Trail {
  readonly #bookmarks: Followed[];
  /** The files' states when the marks were checked, by those that their descriptors then had. */
  readonly #checked: Map<FileState, FileState>;
  readonly #topIsStill: boolean;

  private constructor(bookmarks: Followed[], checked: Map<FileState, FileState>, topIsStill: boolean) {
    this.#bookmarks = bookmarks;
    this.#checked = checked;
    this.#topIsStill = topIsStill;
  }

  /**
   * Undefined for a chain that has no bookmark. `topIsStill` says that the top reads as it did when it was opened, and
   * will go on doing so: there is no guest.
   */
  static async of(layers: readonly Layer[], topIsStill: boolean): Promise<Trail | undefined> {
    const listed = listBookmarks(layers);
    const inodes = new Set(listed.length > 0 ? layers.map(({ file }) => file?.descriptor.state.inode) : []);
    const own = listed.filter(({ inode }) => inodes.has(inode));
    if (own.length === 0) return undefined;
    const checked = new Map<FileState, FileState>();
    const stamps = stampsOf(topIsStill ? layers : layers.slice(0, -1), ({ descriptor, writable }) => {
      // A server may have had the file open since long before.
      const state = writable ? descriptor.state : descriptor.currentState();
      checked.set(descriptor.state, state);
      return state;
    });
    const bookmarks: Followed[] = [];
    for (const file of own) {
      const anchors = await readBookmark(file);
      const marks = new Map(
        anchors.filter((each) => applies(stamps, each)).map(({ count, ranges }) => [layers[count - 1], ranges]),
      );
      if (marks.size > 0) bookmarks.push({ file, anchors, marks });
    }
    return new Trail(bookmarks, checked, topIsStill);
  }

  /** Whether a mark lies on `layer`. */
  reaches(layer: Layer): boolean {
    return this.#bookmarks.some(({ marks }) => marks.has(layer));
  }

  /** Before the layers from `first` to the top of `view` become one. Those below that top may cease to read as they do. */
  async beforeMerge(view: Stack, first: number, isTop: boolean): Promise<void> {
    const { layers } = view;
    const last = layers[layers.length - 1];
    // Whatever is written to the top later, an anchor below it still applies.
    if (isTop) await this.retreat(layers, first);
    for (const { marks } of this.#bookmarks) {
      const position = layers.findLastIndex((layer) => marks.has(layer));
      if (position < first) continue;
      const ranges = marks.get(layers[position]) as RangeSet;
      for (const layer of layers.slice(first)) marks.delete(layer);
      if (layers[position] === last) marks.set(last, ranges);
      else if (!isTop || this.#topIsStill) marks.set(last, await widened(ranges, view, position + 1));
    }
  }

  /** Marks the lowest `count` layers too, for a disk that is about to lose those above. */
  async retreat(layers: readonly Layer[], count: number): Promise<void> {
    for (const { marks } of count > 0 ? this.#bookmarks : []) {
      const position = layers.findIndex((layer, at) => at >= count - 1 && marks.has(layer));
      if (position < count) continue;
      const view = new Stack(layers.slice(0, position + 1));
      marks.set(
        layers[count - 1],
        await widened(marks.get(layers[position]) as RangeSet, view, count).finally(() => view.close()),
      );
    }
  }

  /** Once `base` reads as `source` does, as far as that reaches. */
  pushedDown(source: Layer, base: Layer): void {
    for (const { marks } of this.#bookmarks) {
      const ranges = marks.get(source);
      if (ranges) marks.set(base, unite(ranges, [source.size, END]));
    }
  }

  /** With `layers` still locked, and all that was written to them durable. One that is writable gets no anchor. */
  async save(layers: readonly Layer[]): Promise<void> {
    const home = layers.at(-1)?.file;
    const firstWritable = layers.findIndex(({ file }) => file?.writable);
    const frozen = firstWritable < 0 ? layers : layers.slice(0, firstWritable);
    await letStampsSettle(frozen);
    const stamps = stampsOf(frozen, ({ descriptor: { state } }) => this.#checked.get(state) ?? state);
    for (const bookmark of this.#bookmarks) {
      const { file, anchors: former, marks } = bookmark;
      const marked = frozen.flatMap((layer, at) =>
        marks.has(layer) ? anchorAt(stamps, at + 1, marks.get(layer) as RangeSet) : [],
      );
      const fresh = marked.filter(({ digest }) => !former.some((each) => each.digest === digest));
      const isFiled = layers.some((layer) => layer.file?.descriptor.state.inode === file.inode);
      if (!home || (fresh.length === 0 && isFiled)) continue;
      // The former ones may still apply to a clone.
      const others = former.filter(({ digest }) => !marked.some((each) => each.digest === digest));
      const anchors = [...marked.reverse(), ...others].slice(0, MOST_ANCHORS);
      const path = await writeBookmark(home, file, anchors, [file]);
      Object.assign(bookmark, { anchors, file: { ...file, path, inode: home.descriptor.state.inode } });
    }
  }
}
