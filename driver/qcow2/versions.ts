// Moves a layer that serves no requests between versions 2 and 3. All that the other version needs is done
// first, in ways that both understand, and one header update then makes the change.

import { SvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { EXTENSION, INCOMPATIBLE, withExtension } from "../../format/qcow2/header.js";
import {
  ALL_SUBCLUSTERS,
  decodeL2Entry,
  encodeL2Entry,
  isEmptyL2Entry,
  type L2Entry,
  l2EntryFault,
  viewOf,
} from "../../format/qcow2/table-entry.js";
import { replaceIndex } from "../index/index-writer.js";
import { type JobOptions, throwIfCancelled } from "../job.js";
import type { HostRange } from "./allocator.js";
import { damagedImage } from "./damage.js";
import { setFlags, writeSnapshotTable } from "./internal-snapshots.js";
import type { Qcow2Layer } from "./layer.js";
import { readL1, readSnapshotTable } from "./snapshot-table.js";
import type { Qcow2Writer } from "./writer.js";

export async function upgrade(writer: Qcow2Writer): Promise<void> {
  const { snapshots } = await readSnapshotTable(writer.layer);
  if (snapshots.some(({ incomplete }) => incomplete)) await writeSnapshotTable(writer, snapshots);
  await writer.layer.updateHeader((header) => ({ ...header, version: 3, additionalFields: Buffer.alloc(8) }));
}

interface L2Table {
  hostOffset: number;
  /** How many L1 tables share it. */
  references: number;
  bytes: Buffer;
  /** By their place in `bytes`. */
  entries: Map<number, L2Entry>;
}

/** Every L2 table, those of the snapshots too, once. */
async function* allL2Tables(layer: Qcow2Layer, { signal, onProgress }: JobOptions): AsyncGenerator<L2Table> {
  const { file, geometry } = layer;
  const shares = new Map<number, number>();
  for (const l1 of [layer.header, ...(await readSnapshotTable(layer)).snapshots]) {
    for (const table of (await readL1(layer, l1)).tables.values()) shares.set(table, (shares.get(table) ?? 0) + 1);
  }
  let done = 0;
  for (const [hostOffset, references] of shares) {
    throwIfCancelled(signal);
    const bytes = await file.readExactly(hostOffset, geometry.clusterSize, "an L2 table");
    const view = viewOf(bytes);
    const entries = new Map<number, L2Entry>();
    for (let at = 0; at < bytes.length; at += geometry.l2EntryBytes) {
      if (isEmptyL2Entry(geometry, view, at)) continue;
      const entry = decodeL2Entry(geometry, view, at);
      const fault = l2EntryFault(geometry, view, at, entry, 0);
      if (fault) throw damagedImage(file.name, `an entry of the L2 table at ${hostOffset} ${fault}`);
      entries.set(at, entry);
    }
    yield { hostOffset, references, bytes, entries };
    onProgress?.({ done: ++done, total: shares.size });
  }
}

/** Refuses an image that version 2 cannot express, once its disk has `size`. */
export async function checkDowngrade(layer: Qcow2Layer, size: number, job: JobOptions): Promise<void> {
  const refuse = (what: string): never => {
    throw new SvdError("UNSUPPORTED", `compat=0.10 cannot hold ${what}`, { file: layer.file.name });
  };
  if (layer.geometry.hasDataFile) refuse("a data file");
  if (layer.geometry.extendedL2) refuse("subclusters");
  for (const { diskSize, vmStateBytes } of (await readSnapshotTable(layer)).snapshots) {
    if (diskSize !== size) refuse("a snapshot of another size than the disk");
    if (vmStateBytes >= 2 ** 32) refuse("a snapshot with 4 GiB of machine state");
  }
  if (!(layer.header.incompatible & INCOMPATIBLE.compressionType)) return;
  for await (const { entries } of allL2Tables(layer, job)) {
    for (const { kind } of entries.values()) if (kind === "compressed") refuse("clusters compressed with zstd");
  }
}

/** Version 2 has no zero flag: such a cluster becomes real zeroes, or nothing where that reads the same. */
async function expandZeroes(
  { layer, allocator }: Qcow2Writer,
  { hostOffset, references, bytes, entries }: L2Table,
): Promise<void> {
  const { file, geometry, header } = layer;
  const sizeBytes = geometry.clusterSize;
  const zeroes = [...entries].filter(([, entry]) => entry.kind === "standard" && entry.zeroMask !== 0);
  if (zeroes.length === 0) return;
  const { metadata } = await layer.loadTables();
  const [taken, dropped]: HostRange[][] = [[], []];
  const perReference = (range: HostRange): HostRange[] => Array<HostRange>(references).fill(range);
  try {
    for (const [at, old] of zeroes) {
      // An old cluster is not reused, since it may be a snapshot's data.
      if (old.hostOffset !== undefined) {
        metadata.checkClear("guest data", old.hostOffset, sizeBytes);
        dropped.push({ hostOffset: old.hostOffset, sizeBytes });
      }
      const place =
        header.backingName || old.hostOffset !== undefined ? await allocator.allocate(sizeBytes) : undefined;
      if (place) {
        await allocator.retain(place, references - 1);
        taken.push(place);
        if (place.fresh) file.extend(place.hostOffset + sizeBytes);
        else await file.writeZeroes(place.hostOffset, sizeBytes);
      }
      const mapping = { hostOffset: place?.hostOffset, copied: place !== undefined && references === 1 };
      encodeL2Entry(geometry, viewOf(bytes), at, {
        kind: "standard",
        ...mapping,
        dataMask: ALL_SUBCLUSTERS,
        zeroMask: 0,
      });
    }
    await allocator.makeDurable();
  } catch (error) {
    await allocator.free(taken.flatMap(perReference)).catch(() => {});
    throw error;
  }
  await file.write(hostOffset, bytes);
  await file.sync();
  await allocator.free(dropped.flatMap(perReference));
}

/** The layer must pass `checkDowngrade`, and have refcounts of 16 bits. */
export async function downgrade(writer: Qcow2Writer, job: JobOptions): Promise<void> {
  const { layer, bitmaps } = writer;
  for await (const table of allL2Tables(layer, job)) await expandZeroes(writer, table);
  // A snapshot's zero cluster may have been all that shared a cluster with the disk.
  await setFlags(writer, layer.header, "byRefcount");
  for (const { name } of bitmaps?.entries ?? []) {
    bitmaps?.remove(decodeName(name));
    job.onNotice?.(`${layer.file.name}: compat=0.10 holds no dirty bitmaps, so '${name}' is removed`);
  }
  await bitmaps?.save();
  await replaceIndex(writer, undefined);
  await layer.updateHeader((header) => ({
    ...withExtension(withExtension(header, EXTENSION.featureNames, undefined), EXTENSION.bitmaps, undefined),
    version: 2,
  }));
}
