// qemu-img's table of internal snapshots.
import { formatSize } from "../../format/size-text.js";
import type { InternalSnapshotInfo } from "../../tools/inspect/snapshot-info.js";

/** Columns are padded by bytes, as printf pads them. */
function row(id: string, tag: string, vmSize: string, date: string, clock: string, icount: string): string {
  const left = (text: string, width: number): string => text + " ".repeat(Math.max(0, width - Buffer.byteLength(text)));
  return `${left(id, 9)} ${left(tag, 16)} ${vmSize.padStart(8)}${date.padStart(20)}${clock.padStart(13)}${icount.padStart(11)}`;
}

function digits(value: number, width = 2): string {
  return String(Math.floor(value)).padStart(width, "0");
}

export function* snapshotLines(snapshots: readonly InternalSnapshotInfo[]): Generator<string> {
  if (snapshots.length === 0) return;
  yield "Snapshot list:";
  yield row("ID", "TAG", "VM SIZE", "DATE", "VM CLOCK", "ICOUNT");
  for (const snapshot of snapshots) {
    const at = new Date(snapshot["date-sec"] * 1000);
    const day = [at.getFullYear(), at.getMonth() + 1, at.getDate()].map((part) => digits(part)).join("-");
    const time = [at.getHours(), at.getMinutes(), at.getSeconds()].map((part) => digits(part)).join(":");
    const seconds = snapshot["vm-clock-sec"];
    const ran = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map((part) => digits(part)).join(":");
    const clock = `${ran}.${digits(snapshot["vm-clock-nsec"] / 1e6, 3)}`;
    const { id, name, icount = "" } = snapshot;
    yield row(id, name, formatSize(snapshot["vm-state-size"]), `${day} ${time}`, clock, String(icount));
  }
}
