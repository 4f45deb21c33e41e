// Sets the refcounts that a file stores against a tally of it, and corrects them in place.
import { TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { maxRefcount, readRefcount, writeRefcount } from "../../format/qcow2/refcount.js";
import { usedEntries } from "../../format/qcow2/table-entry.js";
import { u64 } from "../../format/struct.js";
import { type JobOptions, throwIfCancelled } from "../job.js";
import type { HostRange } from "../qcow2/allocator.js";
import { ClusterCounts } from "../qcow2/cluster-counts.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { type Findings, hex } from "./findings.js";
import type { ReferenceTally } from "./reference-tally.js";
import { TableReader } from "./table-reader.js";

export interface Mismatch {
  cluster: number;
  stored: number;
  expected: number;
}

export function describeMismatch({ cluster, stored, expected }: Mismatch): string {
  return `cluster ${cluster} refcount=${stored} reference=${expected}`;
}

export class StoredRefcounts {
  /** A cluster in use counts as free, or the structures are damaged: they may lie on anything, and cannot be written. */
  needsRebuild = false;
  /** How many references the refcounts are too narrow to hold. */
  overflows = 0;
  /** Past the last cluster that is in use or has a refcount. */
  imageEnd = 0;
  /** The clusters of the refcount table and blocks, which the tally now includes. */
  readonly places: HostRange[] = [];
  readonly #layer: Qcow2Layer;
  readonly #tally: ReferenceTally;
  readonly #most: number;
  /** Host offsets, by place in the table. */
  readonly #blocks = new Map<number, number>();
  /** One more than the stored refcount, wherever that is not the expected one. */
  readonly #differing: ClusterCounts;
  /** A crash can leave refcounts past the end of the file. Like qemu-img, we do not count those. */
  #countedEnd = 0;
  #believed = 0;

  private constructor(layer: Qcow2Layer, tally: ReferenceTally) {
    this.#layer = layer;
    this.#tally = tally;
    this.#most = maxRefcount(layer.geometry.refcountOrder);
    this.#differing = new ClusterCounts(layer.file.name, layer.geometry.clusterSize);
  }

  static async compare(
    layer: Qcow2Layer,
    tally: ReferenceTally,
    findings: Findings,
    { signal }: JobOptions,
  ): Promise<StoredRefcounts> {
    const refcounts = new StoredRefcounts(layer, tally);
    const reader = new TableReader(layer.file);
    await refcounts.#findBlocks(reader, findings);
    await refcounts.#readBlocks(reader, signal);
    refcounts.#report(findings);
    return refcounts;
  }

  get(cluster: number): number {
    const differing = this.#differing.get(cluster);
    return differing > 0 ? differing - 1 : this.#expected(cluster);
  }

  *mismatches(): Generator<Mismatch> {
    for (const { start, end, count } of this.#differing.runs()) {
      for (let cluster = start; cluster < end; cluster++)
        yield { cluster, stored: count - 1, expected: this.#expected(cluster) };
    }
  }

  isCounted({ cluster }: Mismatch): boolean {
    return cluster < this.#countedEnd;
  }

  /** Corrects the mismatches that `accept` returns true for. Any order is safe, so there is one flush. */
  async correct(accept: (mismatch: Mismatch) => boolean): Promise<void> {
    const { file, geometry } = this.#layer;
    const { clusterSize, refcountBlockEntries, refcountOrder } = geometry;
    let block: { hostOffset: number; bytes: Buffer } | undefined;
    for (const mismatch of this.mismatches()) {
      if (!accept(mismatch)) continue;
      const hostOffset = this.#blocks.get(Math.floor(mismatch.cluster / refcountBlockEntries)) as number;
      if (block?.hostOffset !== hostOffset) {
        if (block) await file.write(block.hostOffset, block.bytes);
        block = { hostOffset, bytes: Buffer.alloc(clusterSize) };
        await file.read(hostOffset, block.bytes);
      }
      writeRefcount(block.bytes, mismatch.cluster % refcountBlockEntries, refcountOrder, mismatch.expected);
    }
    if (block) await file.write(block.hostOffset, block.bytes);
    await file.sync();
  }

  #expected(cluster: number): number {
    return Math.min(this.#most, this.#tally.references.get(cluster));
  }

  async #findBlocks(reader: TableReader, findings: Findings): Promise<void> {
    const { header, geometry, file } = this.#layer;
    const { clusterSize } = geometry;
    const { references } = this.#tally;
    const ruin = (what: string): void => {
      findings.corruption(what);
      this.needsRebuild = true;
    };
    const count = (name: string, hostOffset: number, sizeBytes: number): boolean => {
      const aligned = hostOffset % clusterSize === 0;
      if (!aligned || !this.#tally.isInFile(hostOffset, sizeBytes)) {
        ruin(
          `${name} at 0x${hex(hostOffset)} ${aligned ? "lies past the end of the file" : "does not start at a cluster"}`,
        );
        return false;
      }
      references.add(hostOffset, sizeBytes);
      this.places.push({ hostOffset, sizeBytes });
      for (let at = hostOffset; at < hostOffset + sizeBytes; at += clusterSize) {
        if (references.get(at / clusterSize) > 1) ruin(`${name} at 0x${hex(at)} lies on something else`);
      }
      return true;
    };
    const tableBytes = header.refcountTableClusters * clusterSize;
    count("the refcount table", header.refcountTableOffset, tableBytes);
    const table = (await reader.read(header.refcountTableOffset, tableBytes)) ?? Buffer.of();
    const seen = new Set<number>();
    for (const index of usedEntries(table)) {
      const hostOffset = u64.read(table, index * TABLE_ENTRY_BYTES);
      // A block is read once, or a small file could ask for terabytes of reading.
      if (count(`refcount block ${index}`, hostOffset, clusterSize) && !seen.has(hostOffset))
        this.#blocks.set(index, hostOffset);
      seen.add(hostOffset);
    }
    this.#countedEnd = Math.max(references.end, Math.ceil(file.size / clusterSize));
  }

  async #readBlocks(reader: TableReader, signal: AbortSignal | undefined): Promise<void> {
    const { clusterSize, refcountBlockEntries, refcountOrder } = this.#layer.geometry;
    const withContent = new Set<number>();
    for (const [index, hostOffset] of this.#blocks) {
      throwIfCancelled(signal);
      const block = await reader.read(hostOffset, clusterSize);
      if (!block) continue;
      withContent.add(index);
      for (let i = 0, cluster = index * refcountBlockEntries; i < refcountBlockEntries; i++, cluster++) {
        const stored = readRefcount(block, i, refcountOrder);
        if (stored === 0 && cluster >= this.#countedEnd) continue;
        const excess = stored - this.#expected(cluster);
        if (excess > 0 && !this.#tally.isWhole && cluster < this.#countedEnd) this.#believe(cluster, excess);
        else if (excess !== 0) this.#differing.set(cluster, stored + 1);
      }
    }
    for (const { start, end } of this.#tally.references.runs()) {
      for (let cluster = start; cluster < end; cluster++) {
        if (!withContent.has(Math.floor(cluster / refcountBlockEntries))) this.#differing.set(cluster, 1);
      }
    }
  }

  /** Takes references for granted that may come from a table which could not be read, so that no repair frees them. */
  #believe(cluster: number, excess: number): void {
    const { references, metadata } = this.#tally;
    references.set(cluster, references.get(cluster) + excess);
    if (metadata.get(cluster) > 0) metadata.set(cluster, metadata.get(cluster) + excess);
    this.#believed++;
  }

  #report(findings: Findings): void {
    const { references } = this.#tally;
    if (this.#believed > 0) findings.tell(`${this.#believed} clusters may belong to a table that cannot be read.`);
    for (const { start, end, count } of references.runs()) {
      for (let cluster = start; cluster < end && count > this.#most; cluster++) {
        this.overflows += count - this.#most;
        findings.corruption(
          `cluster ${cluster} has ${count} references, too many for its refcount`,
          count - this.#most,
        );
      }
    }
    let end = references.end;
    for (const mismatch of this.mismatches()) {
      if (!this.isCounted(mismatch)) break;
      end = Math.max(end, mismatch.cluster + 1);
      if (mismatch.stored > mismatch.expected) findings.leak(describeMismatch(mismatch));
      else findings.corruption(describeMismatch(mismatch));
      this.needsRebuild ||= mismatch.stored === 0;
    }
    this.imageEnd = end * this.#layer.geometry.clusterSize;
  }
}
