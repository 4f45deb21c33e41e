// The "copied" flag of an active L1 or L2 entry says that its cluster has refcount 1, and may be written in place.
import { type Geometry, TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import {
  decodeL1Entry,
  decodeL2Entry,
  hasCopiedFlag,
  isEmptyL2Entry,
  usedEntries,
  viewOf,
} from "../../format/qcow2/table-entry.js";

export interface Flag {
  /** Of the entry in its table, in bytes. */
  at: number;
  cluster: number;
  copied: boolean;
}

export function* l1Flags({ clusterSize }: Geometry, table: Buffer): Generator<Flag> {
  for (const l1Index of usedEntries(table)) {
    const { hostOffset, copied } = decodeL1Entry(table, l1Index);
    if (hostOffset > 0)
      yield { at: l1Index * TABLE_ENTRY_BYTES, cluster: Math.floor(hostOffset / clusterSize), copied };
  }
}

/** Those of the entries that have a cluster of their own. */
export function* l2Flags(geometry: Geometry, table: Buffer): Generator<Flag> {
  const view = viewOf(table);
  for (let at = 0; at < table.length; at += geometry.l2EntryBytes) {
    if (isEmptyL2Entry(geometry, view, at)) continue;
    const { kind, hostOffset } = decodeL2Entry(geometry, view, at);
    if (kind === "compressed" || hostOffset === undefined) continue;
    yield { at, cluster: Math.floor(hostOffset / geometry.clusterSize), copied: hasCopiedFlag(view, at) };
  }
}
