// Counts the references to each cluster of one file, from its bytes, trusting none of them. An L2 table is
// read once however many snapshots share it. The refcount structures are left to stored-refcounts.ts.
import { SvdError } from "../../format/error.js";
import type { NamedRange } from "../../format/qcow2/geometry.js";
import {
  decodeL1Entry,
  decodeL2Entry,
  hasCopiedFlag,
  isEmptyL2Entry,
  l2EntryFault,
  usedEntries,
  viewOf,
} from "../../format/qcow2/table-entry.js";
import { alignDown } from "../../format/units.js";
import { type JobOptions, throwIfCancelled } from "../job.js";
import { ClusterCounts } from "../qcow2/cluster-counts.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import {
  checkL1Total,
  isPossibleL1,
  type L1Place,
  placeOfL1,
  readSnapshotTable,
  type SnapshotTable,
} from "../qcow2/snapshot-table.js";
import { placesOfBitmap, readBitmapDirectory } from "../qcow2/stored-bitmaps.js";
import { type Findings, hex } from "./findings.js";
import { readTrimmed, type TrimmedTable } from "./long-snapshots.js";
import { TableReader } from "./table-reader.js";

/** Twice what the largest L1 table can hold. */
const MOST_L2_TABLES = 2 ** 23;

interface L2Table {
  /** Where it was first seen. The active L1 table is read first. */
  l1Index: number;
  active: boolean;
  references: number;
  /** How many L1 tables the references come from, and the last of those. */
  owners: number;
  lastOwner: L1Place;
}

export class ReferenceTally {
  readonly references: ClusterCounts;
  /** For each cluster of metadata, the references that it has if nothing else lies there. */
  readonly metadata: ClusterCounts;
  /** Clusters that two tables claim. */
  readonly contested = new Set<number>();
  /** By host offset. */
  readonly l2Tables = new Map<number, L2Table>();
  readonly clusters = { allocated: 0, fragmented: 0, compressed: 0 };
  /** The lowest offset past the end of the file that is pointed at. The file must not grow over it. */
  firstMissing = Number.POSITIVE_INFINITY;
  /** False if a table could not be read. A cluster without references may then be in use all the same. */
  isWhole = true;
  /** What would be left of a snapshot table that is too long. */
  trimmedSnapshots: TrimmedTable | undefined;
  hasDamagedBitmaps = false;
  hasMisalignedZeroes = false;
  incompleteSnapshots = 0;
  readonly #layer: Qcow2Layer;
  readonly #findings: Findings;
  readonly #reader: TableReader;

  private constructor(layer: Qcow2Layer, findings: Findings) {
    const { file, geometry } = layer;
    this.#layer = layer;
    this.#findings = findings;
    this.#reader = new TableReader(file);
    this.references = new ClusterCounts(file.name, geometry.clusterSize);
    this.metadata = new ClusterCounts(file.name, geometry.clusterSize);
  }

  static async take(
    layer: Qcow2Layer,
    findings: Findings,
    { signal, onProgress }: JobOptions,
  ): Promise<ReferenceTally> {
    const tally = new ReferenceTally(layer, findings);
    const sizeBytes = layer.geometry.clusterSize;
    tally.#claim({ name: "header", hostOffset: 0, sizeBytes });
    await tally.#countL1(layer.header, true);
    for (const snapshot of await tally.#snapshots()) {
      throwIfCancelled(signal);
      await tally.#countL1(snapshot, false);
    }
    await tally.#countBitmaps();
    let done = 0;
    for (const [hostOffset, table] of [...tally.l2Tables].sort(([a], [b]) => a - b)) {
      throwIfCancelled(signal);
      tally.#claim({ name: "L2 table", hostOffset, sizeBytes }, table.references, table.owners);
      if (table.references > table.owners) tally.contested.add(hostOffset / sizeBytes);
      const bytes = await tally.#reader.read(hostOffset, sizeBytes);
      if (bytes) tally.#countL2(viewOf(bytes), table);
      onProgress?.({ done: ++done, total: tally.l2Tables.size });
    }
    return tally;
  }

  /** Like qemu-img, allows for a last cluster that is not all written. */
  isInFile(hostOffset: number, sizeBytes: number): boolean {
    return hostOffset + sizeBytes - this.#layer.file.size < this.#layer.geometry.clusterSize;
  }

  /** Whether a cluster holds metadata and something else. */
  isOverlaid(cluster: number): boolean {
    const alone = this.metadata.get(cluster);
    return alone > 0 && this.references.get(cluster) !== alone;
  }

  #isPresent(name: string, hostOffset: number, sizeBytes: number, times: number): boolean {
    if (sizeBytes === 0 || this.isInFile(hostOffset, sizeBytes)) return true;
    this.firstMissing = Math.min(this.firstMissing, hostOffset);
    this.#findings.corruption(`${name} at 0x${hex(hostOffset)} lies past the end of the file`, times);
    return false;
  }

  #claim({ name, hostOffset, sizeBytes }: NamedRange, references = 1, owners = 1): void {
    if (!this.#isPresent(name, hostOffset, sizeBytes, references)) {
      this.isWhole = false;
      return;
    }
    const { clusterSize } = this.#layer.geometry;
    this.references.add(hostOffset, sizeBytes, references);
    for (let cluster = hostOffset / clusterSize; cluster * clusterSize < hostOffset + sizeBytes; cluster++) {
      if (this.metadata.get(cluster) > 0) this.contested.add(cluster);
      else this.metadata.set(cluster, owners);
    }
  }

  async #snapshots(): Promise<L1Place[]> {
    const { header, geometry, file } = this.#layer;
    if (header.snapshotCount === 0) return [];
    if (geometry.hasDataFile) this.#findings.corruption("an image with a data file has internal snapshots");
    const table = await this.#readSnapshots();
    if (table?.snapshots.length !== header.snapshotCount) this.isWhole = false;
    if (!table) return [];
    checkL1Total(file.name, table.snapshots);
    this.#claim(table.place);
    if (header.version >= 3) this.incompleteSnapshots = table.snapshots.filter(({ incomplete }) => incomplete).length;
    return table.snapshots.filter((snapshot) => {
      if (isPossibleL1(snapshot, geometry.clusterSize)) return true;
      this.#findings.corruption(`snapshot ${snapshot.id} (${snapshot.name}): its L1 table is misplaced or too large`);
      this.isWhole = false;
      return false;
    });
  }

  async #readSnapshots(): Promise<SnapshotTable | undefined> {
    let reason = "";
    const table = await unlessDamaged(readSnapshotTable(this.#layer), (damage) => {
      reason = damage;
    });
    if (table) return table;
    this.trimmedSnapshots = await unlessDamaged(readTrimmed(this.#layer), () => {});
    this.#findings.failure(this.trimmedSnapshots ? `${reason}; -r all discards what is too much` : reason);
    return this.trimmedSnapshots;
  }

  async #countBitmaps(): Promise<void> {
    const find = async (): Promise<NamedRange[]> => {
      const { entries, place } = await readBitmapDirectory(this.#layer);
      const places = place ? [[place]] : [];
      for (const entry of entries) places.push(await placesOfBitmap(this.#layer, entry));
      return places.flat();
    };
    const places = await unlessDamaged(find(), (reason) => this.#findings.corruption(reason));
    this.hasDamagedBitmaps = !places;
    this.isWhole &&= !this.hasDamagedBitmaps;
    for (const place of places ?? []) this.#claim(place);
  }

  async #countL1(owner: L1Place, active: boolean): Promise<void> {
    const { file, geometry } = this.#layer;
    const place = placeOfL1(owner);
    this.#claim(place);
    const bytes = await this.#reader.read(place.hostOffset, place.sizeBytes);
    if (!bytes) return;
    for (const l1Index of usedEntries(bytes)) {
      const entry = decodeL1Entry(bytes, l1Index);
      const fault = (what: string): void =>
        this.#findings.corruption(`entry ${l1Index} of the L1 table at 0x${hex(place.hostOffset)} ${what}`);
      if (entry.reservedBits) fault("has reserved bits set");
      // The cluster that it points into is most likely the table.
      const hostOffset = alignDown(entry.hostOffset, geometry.clusterSize);
      if (hostOffset !== entry.hostOffset) fault("does not point at the start of a cluster");
      const isMissing = hostOffset > 0 && !this.#isPresent("L2 table", hostOffset, geometry.clusterSize, 1);
      if (isMissing || hostOffset !== entry.hostOffset) this.isWhole = false;
      if (isMissing || hostOffset === 0) continue;
      const table = this.l2Tables.get(hostOffset);
      if (table) {
        table.references++;
        if (table.lastOwner !== owner) table.owners++;
        table.lastOwner = owner;
      } else if (this.l2Tables.size < MOST_L2_TABLES) {
        this.l2Tables.set(hostOffset, { l1Index, active, references: 1, owners: 1, lastOwner: owner });
      } else throw new SvdError("LIMIT", `the image has more than ${MOST_L2_TABLES} L2 tables`, { file: file.name });
    }
  }

  #countL2(view: DataView, { l1Index, active, references }: L2Table): void {
    const { geometry } = this.#layer;
    const { clusterSize, l2EntryBytes, tableSpan, hasDataFile, extendedL2 } = geometry;
    const { clusters } = this;
    let follower: number | undefined;
    for (let at = 0; at < clusterSize; at += l2EntryBytes) {
      if (isEmptyL2Entry(geometry, view, at)) continue;
      const guestOffset = l1Index * tableSpan + (at / l2EntryBytes) * clusterSize;
      const entry = decodeL2Entry(geometry, view, at);
      const { hostOffset } = entry;
      const compressed = entry.kind === "compressed";
      let fault = l2EntryFault(geometry, view, at, entry, guestOffset);
      if (compressed && hasCopiedFlag(view, at)) fault ??= "is compressed, but has the copied flag";
      if (compressed && extendedL2 && view.getBigUint64(at + 8) !== 0n) fault ??= "is compressed, but has subclusters";
      if (fault) this.#findings.corruption(`the L2 entry for offset 0x${hex(guestOffset)} ${fault}`, references);
      if (hostOffset === undefined) continue;
      if (!compressed && entry.dataMask === 0 && hostOffset % clusterSize !== 0) this.hasMisalignedZeroes = true;
      // At the start of a data file, qemu-img cannot tell preallocated zeroes from plain ones.
      if (active && (compressed || extendedL2 || hostOffset > 0 || entry.dataMask !== 0)) {
        clusters.allocated++;
        if (compressed) clusters.compressed++;
        if (compressed || (follower !== undefined && hostOffset !== follower)) clusters.fragmented++;
        if (!compressed) follower = hostOffset + clusterSize;
      }
      const sizeBytes = compressed ? entry.sizeBytes : clusterSize;
      if (!hasDataFile && this.#isPresent("data", hostOffset, sizeBytes, references)) {
        this.references.add(hostOffset, sizeBytes, references);
      }
    }
  }
}

async function unlessDamaged<T>(work: Promise<T>, onDamage: (reason: string) => void): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (!(error instanceof SvdError && error.code === "CORRUPT")) throw error;
    onDamage(error.message);
    return undefined;
  }
}
