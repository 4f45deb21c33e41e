import { decodeName } from "../../format/file-name.js";
import type { Snapshot } from "../../format/qcow2/snapshot.js";

/** An internal snapshot. The keys are those of `qemu-img info --output=json`. */
export interface InternalSnapshotInfo {
  id: string;
  name: string;
  "vm-state-size": number;
  "date-sec": number;
  "date-nsec": number;
  "vm-clock-sec": number;
  "vm-clock-nsec": number;
  icount?: number;
}

const SECOND_NS = 1_000_000_000n;

/** @internal */
export function describeSnapshot(snapshot: Snapshot): InternalSnapshotInfo {
  return {
    id: snapshot.id.toString(),
    name: decodeName(snapshot.name),
    "vm-state-size": snapshot.vmStateBytes,
    "date-sec": snapshot.dateSeconds,
    "date-nsec": snapshot.dateNanoseconds,
    "vm-clock-sec": Number(snapshot.vmClockNanoseconds / SECOND_NS),
    "vm-clock-nsec": Number(snapshot.vmClockNanoseconds % SECOND_NS),
    ...(snapshot.icount !== undefined && { icount: Number(snapshot.icount) }),
  };
}
