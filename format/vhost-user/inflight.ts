// The record of requests under way, which the VMM keeps for the next server. The layout is the one that the vhost-user
// specification suggests for split rings: for each ring a header, and then an entry for each descriptor.
import { bytes, le16, le64, struct, u8 } from "../struct.js";
import { alignUp } from "../units.js";

/** Zero marks a record that has not been used yet. */
export const INFLIGHT_VERSION = 1;

export const INFLIGHT_HEADER = struct({
  features: le64,
  version: le16,
  entryCount: le16,
  lastBatchHead: le16,
  usedIndex: le16,
});

export const INFLIGHT_ENTRY = struct({ inFlight: u8, padding: bytes(5), next: le16, counter: le64 });

export function inflightBytesPerRing(ringSize: number): number {
  return alignUp(INFLIGHT_HEADER.size + ringSize * INFLIGHT_ENTRY.size, 64);
}
