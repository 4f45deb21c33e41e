// Repairs one qcow2 file without changing what its disk reads as. The order is snapshots, entries, refcounts,
// copied flags, and last the dirty and corrupt bits. Each step starts from a new tally, so after a crash a second
// repair carries on.
import { SvdError } from "../../format/error.js";
import { withBitmaps } from "../../format/qcow2/bitmap.js";
import { AUTOCLEAR, INCOMPATIBLE } from "../../format/qcow2/header.js";
import { ALL_SUBCLUSTERS, decodeL2Entry, encodeL2Entry, setCopied, viewOf } from "../../format/qcow2/table-entry.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { type Examination, examine, examineRefcounts, wrongFlags } from "./examine.js";
import { type CheckJob, Findings, hex } from "./findings.js";
import { storeTrimmed } from "./long-snapshots.js";
import { rebuildRefcounts } from "./new-refcounts.js";
import type { ReferenceTally } from "./reference-tally.js";
import { Room } from "./room.js";
import { describeMismatch } from "./stored-refcounts.js";
import { TableReader } from "./table-reader.js";

export type RepairMode = "leaks" | "all";

export interface Repaired {
  leaksFixed: number;
  corruptionsFixed: number;
  /** The state that the file is left in. */
  after: Examination;
}

const UNCLEAN = INCOMPATIBLE.dirty | INCOMPATIBLE.corrupt;
const USUAL_REFCOUNT_ORDER = 4;

/** Before a change made without a writer: gives up the index, and the features that we do not know. */
export async function clearAutoclearBits(layer: Qcow2Layer): Promise<void> {
  const kept = AUTOCLEAR.bitmaps | AUTOCLEAR.dataFileRaw;
  if (layer.header.autoclear & ~kept) await layer.updateHeader((now) => ({ ...now, autoclear: now.autoclear & kept }));
}

/** Copies each table that guest data points into, and returns where to, by cluster. */
async function copyOverlaid(layer: Qcow2Layer, tally: ReferenceTally): Promise<Map<number, number>> {
  const { file, geometry } = layer;
  const room = new Room(layer, tally);
  const { clusterSize } = geometry;
  const copies = new Map<number, number>();
  for (const { start, end } of tally.metadata.runs()) {
    for (let cluster = start; cluster < end; cluster++) {
      const hostOffset = tally.isOverlaid(cluster) && !tally.contested.has(cluster) && room.take(1);
      if (!hostOffset) continue;
      const bytes = Buffer.alloc(clusterSize);
      await file.read(cluster * clusterSize, bytes);
      await file.write(hostOffset, bytes);
      copies.set(cluster, hostOffset);
    }
  }
  await file.sync();
  return copies;
}

class Repair {
  leaksFixed = 0;
  corruptionsFixed = 0;
  readonly #layer: Qcow2Layer;
  readonly #all: boolean;
  readonly #log: Findings;
  /** Reports nothing: what is left is told by the check that follows. */
  readonly #job: CheckJob;

  constructor(layer: Qcow2Layer, mode: RepairMode, job: CheckJob) {
    this.#layer = layer;
    this.#all = mode === "all";
    this.#log = new Findings(job.onFinding);
    this.#job = { ...job, onFinding: undefined };
  }

  /** Returns false if refcounts need a rebuild that the mode does not allow. */
  async run(): Promise<boolean> {
    const layer = this.#layer;
    const look = (): Promise<Examination> => examineRefcounts(layer, this.#job);
    let now = await look();
    if (this.#all && (await this.#trimSnapshots(now.tally))) now = await look();
    if (now.findings.failures > 0 || (now.tally.hasDamagedBitmaps && !this.#all)) return true;
    if (now.refcounts.needsRebuild && !this.#all) return false;
    if (now.findings.corruptions + now.findings.leaks > 0) await clearAutoclearBits(layer);
    if (this.#all && now.findings.corruptions > 0 && (await this.#mendEntries(now.tally))) now = await look();
    if (await this.#mendRefcounts(now)) now = await look();
    if (this.#all ? !now.refcounts.needsRebuild : now.findings.corruptions === 0) await this.#mendFlags(now);
    return true;
  }

  #fixed(what: string): void {
    this.#log.tell(`Repairing ${what}`);
    this.corruptionsFixed++;
  }

  /** Returns whether it changed anything. */
  async #trimSnapshots(tally: ReferenceTally): Promise<boolean> {
    const layer = this.#layer;
    const table = tally.trimmedSnapshots;
    if (!table) return false;
    const dropped = layer.header.snapshotCount - table.snapshots.length;
    await clearAutoclearBits(layer);
    const room = new Room(layer, tally);
    if (!(await storeTrimmed(layer, table, (clusters) => room.take(clusters)))) return false;
    if (table.shortened > 0) this.#fixed(`${table.shortened} snapshots, by discarding extra data past 1 KiB`);
    if (dropped > 0) this.#fixed(`the snapshot table, by discarding the last ${dropped} snapshots`);
    return true;
  }

  /** Returns whether it changed anything. */
  async #mendEntries(tally: ReferenceTally): Promise<boolean> {
    const { file, geometry } = this.#layer;
    const { clusterSize, l2EntryBytes } = geometry;
    if (tally.hasDamagedBitmaps) {
      await this.#layer.updateHeader((header) => withBitmaps(header, undefined));
      this.#fixed("the damaged dirty bitmaps, by removing them");
    }
    const copies = await copyOverlaid(this.#layer, tally);
    const reader = new TableReader(file);
    for (const hostOffset of copies.size > 0 || tally.hasMisalignedZeroes ? tally.l2Tables.keys() : []) {
      const cluster = hostOffset / clusterSize;
      const bytes =
        tally.isOverlaid(cluster) && !copies.has(cluster) ? undefined : await reader.read(hostOffset, clusterSize);
      if (!bytes) continue;
      const view = viewOf(bytes);
      const before = this.corruptionsFixed;
      for (let at = 0; at < clusterSize; at += l2EntryBytes) {
        const entry = decodeL2Entry(geometry, view, at);
        if (entry.kind === "compressed" || entry.hostOffset === undefined) continue;
        const copy = copies.get(entry.hostOffset / clusterSize);
        if (copy !== undefined) {
          encodeL2Entry(geometry, view, at, { ...entry, hostOffset: copy });
          this.#fixed(`offset=${hex(entry.hostOffset)}: data on top of a table gets a cluster of its own`);
        } else if (entry.dataMask === 0 && entry.hostOffset % clusterSize !== 0) {
          const zeroMask = geometry.extendedL2 ? entry.zeroMask : ALL_SUBCLUSTERS;
          encodeL2Entry(geometry, view, at, { ...entry, hostOffset: undefined, copied: false, zeroMask });
          this.#fixed(`offset=${hex(entry.hostOffset)}: a misaligned cluster that holds no data is dropped`);
        }
      }
      if (this.corruptionsFixed > before) await file.write(hostOffset, bytes);
    }
    await file.sync();
    return this.corruptionsFixed > 0 || copies.size > 0;
  }

  /** Returns whether it changed anything. */
  async #mendRefcounts({ tally, refcounts, findings, refcountErrors }: Examination): Promise<boolean> {
    const { header } = this.#layer;
    const widens = this.#all && refcounts.overflows > 0 && header.version >= 3;
    if (refcounts.needsRebuild || widens) {
      const order = widens ? Math.max(USUAL_REFCOUNT_ORDER, header.refcountOrder + 1) : header.refcountOrder;
      const rebuilt = await rebuildRefcounts(this.#layer, tally, refcounts, order);
      this.#log.tell(rebuilt ? "Rebuilding refcount structure" : "ERROR there is no room for new refcounts");
      if (!rebuilt) return true;
      if (widens) this.#log.tell(`Widening refcounts to ${2 ** order} bits`);
      this.leaksFixed += findings.leaks;
      this.corruptionsFixed += refcountErrors;
      return true;
    }
    const lacksNothing = tally.firstMissing === Number.POSITIVE_INFINITY;
    const before = this.leaksFixed + this.corruptionsFixed;
    await refcounts.correct((mismatch) => {
      // It would become a leak as soon as the file grew.
      if (!refcounts.isCounted(mismatch)) return lacksNothing;
      const isLeak = mismatch.stored > mismatch.expected;
      if (!isLeak && !this.#all) return false;
      this.#log.tell(`Repairing ${describeMismatch(mismatch)}`);
      if (isLeak) this.leaksFixed++;
      else this.corruptionsFixed++;
      return true;
    });
    return this.leaksFixed + this.corruptionsFixed > before;
  }

  async #mendFlags(now: Examination): Promise<void> {
    const { file, geometry } = this.#layer;
    const { tally } = now;
    for await (const { hostOffset, bytes, wrong } of wrongFlags(this.#layer, now, this.#job)) {
      const clusters = Array.from(
        { length: Math.ceil(bytes.length / geometry.clusterSize) },
        (_, i) => hostOffset / geometry.clusterSize + i,
      );
      if (clusters.some((cluster) => tally.isOverlaid(cluster))) continue;
      const before = this.corruptionsFixed;
      for (const { at, cluster, copied, describe } of wrong) {
        // A refcount that is too narrow for its references must not let a shared cluster be written.
        if (!copied && !geometry.hasDataFile && tally.references.get(cluster) !== 1) continue;
        this.#fixed(describe());
        setCopied(viewOf(bytes), at, !copied);
      }
      if (this.corruptionsFixed === before) continue;
      await clearAutoclearBits(this.#layer);
      await file.write(hostOffset, bytes);
    }
    await file.sync();
  }
}

/** The layer's file must be open for writing, with no writer on it. */
export async function repair(layer: Qcow2Layer, mode: RepairMode, job: CheckJob = {}): Promise<Repaired> {
  const work = new Repair(layer, mode, job);
  const possible = await work.run();
  layer.forget();
  const after = await examine(layer, job);
  const { findings, tally } = after;
  if (!possible) findings.failure("the refcounts must be rebuilt, which takes -r all");
  if (layer.header.incompatible & UNCLEAN && findings.failures + findings.corruptions === tally.incompleteSnapshots) {
    await clearAutoclearBits(layer);
    await layer.updateHeader((header) => ({ ...header, incompatible: header.incompatible & ~UNCLEAN }));
  }
  return { leaksFixed: work.leaksFixed, corruptionsFixed: work.corruptionsFixed, after };
}

/** Brings lazy refcounts up to date. Until then, refcount 0 does not mean free. */
export async function repairDirty(layer: Qcow2Layer): Promise<void> {
  await repair(layer, "all");
  if (!(layer.header.incompatible & INCOMPATIBLE.dirty)) return;
  throw new SvdError("CORRUPT", "the image was not closed cleanly, and has damage that cannot be repaired", {
    file: layer.file.name,
    hint: "svd check tells more.",
  });
}
