// Entries of the table of internal snapshots.
import { bits64, struct, u16, u32, u64 } from "../struct.js";
import { alignUp, KiB, MiB } from "../units.js";

/** QEMU's limits. */
export const MAX_SNAPSHOT_TABLE_BYTES = 64 * MiB;
export const MAX_SNAPSHOT_EXTRA_BYTES = KiB;
export const MAX_SNAPSHOT_NAME_BYTES = 255;

/** @internal */
export const SNAPSHOT_HEAD = struct({
  l1TableOffset: u64,
  l1Size: u32,
  idLength: u16,
  nameLength: u16,
  dateSeconds: u32,
  dateNanoseconds: u32,
  vmClockNanoseconds: bits64,
  shortVmStateBytes: u32,
  extraLength: u32,
});
const EXTRA = struct({ vmStateBytes: u64, diskSize: u64, icount: bits64 });
const NO_ICOUNT = 2n ** 64n - 1n;

export interface Snapshot {
  l1TableOffset: number;
  l1Size: number;
  id: Buffer;
  name: Buffer;
  dateSeconds: number;
  dateNanoseconds: number;
  vmClockNanoseconds: bigint;
  vmStateBytes: number;
  diskSize: number;
  icount: bigint | undefined;
  unknownExtra: Buffer;
  /** Stored without its disk size, which version 3 demands. Encoding makes it whole. */
  incomplete: boolean;
}

/** Names an internal snapshot. A string is tried as an id, then as a name. */
export type SnapshotSelector = string | { id?: string; name?: string };

/** The length of the entry that starts with `head`, without its padding. */
export function snapshotLength(head: Buffer): number {
  const { extraLength, idLength, nameLength } = SNAPSHOT_HEAD.decode(head);
  return SNAPSHOT_HEAD.size + extraLength + idLength + nameLength;
}

/** `imageSize` stands in for a disk size that the entry lacks. */
export function decodeSnapshot(bytes: Buffer, imageSize: number): Snapshot {
  const { extraLength, idLength, nameLength, shortVmStateBytes, ...fields } = SNAPSHOT_HEAD.decode(bytes);
  const idAt = SNAPSHOT_HEAD.size + extraLength;
  const stored = bytes.subarray(SNAPSHOT_HEAD.size, idAt);
  const filled = EXTRA.encode({ vmStateBytes: shortVmStateBytes, diskSize: imageSize, icount: NO_ICOUNT });
  stored.copy(filled, 0, 0, stored.length - (stored.length % 8));
  const extra = EXTRA.decode(filled);
  return {
    ...fields,
    ...extra,
    icount: extra.icount === NO_ICOUNT ? undefined : extra.icount,
    id: bytes.subarray(idAt, idAt + idLength),
    name: bytes.subarray(idAt + idLength, idAt + idLength + nameLength),
    unknownExtra: stored.subarray(EXTRA.size),
    incomplete: extraLength < EXTRA.offsets.icount,
  };
}

export function encodeSnapshot(snapshot: Snapshot): Buffer {
  const { id, name, unknownExtra, vmStateBytes, icount = NO_ICOUNT } = snapshot;
  const head = SNAPSHOT_HEAD.encode({
    ...snapshot,
    idLength: id.length,
    nameLength: name.length,
    shortVmStateBytes: vmStateBytes < 2 ** 32 ? vmStateBytes : 0,
    extraLength: EXTRA.size + unknownExtra.length,
  });
  const parts = [head, EXTRA.encode({ ...snapshot, icount }), unknownExtra, id, name];
  return Buffer.concat(parts, alignUp(snapshotLength(head), 8));
}
