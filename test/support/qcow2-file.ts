// Looks into qcow2 files and damages them, by the offsets in the specification and with none of our own code.
import { closeSync, openSync, readSync, writeSync } from "node:fs";
import { attempt, run } from "./process.js";

export const COPIED = 1n << 63n;
export const FIELD = { l1: 40, refcountTable: 48, snapshots: 64, incompatible: 72, compatible: 80, autoclear: 88 };

export function qcow2File(path) {
  const using = (call, bytes, at) => {
    const fd = openSync(path, "r+");
    call(fd, bytes, 0, bytes.length, Number(at));
    closeSync(fd);
    return bytes;
  };
  const read = (at, length) => using(readSync, Buffer.alloc(length), at);
  const write = (at, bytes) => using(writeSync, bytes, at);
  const get = (at) => read(at, 8).readBigUInt64BE();
  const set = (at, value) => write(at, Buffer.from(BigInt(value).toString(16).padStart(16, "0"), "hex"));
  const pointer = (at) => Number(get(at) & 0x00ff_ffff_ffff_fe00n);
  const clusterSize = 2 ** read(20, 4).readUInt32BE();
  /** For plain L2 entries. */
  const l2EntryAt = (guestCluster, l1 = pointer(FIELD.l1)) => {
    const perTable = clusterSize / 8;
    return pointer(l1 + 8 * Math.floor(guestCluster / perTable)) + 8 * (guestCluster % perTable);
  };
  return {
    path,
    clusterSize,
    read,
    write,
    get,
    set,
    pointer,
    l2EntryAt,
    flip: (at, bits) => set(at, get(at) ^ BigInt(bits)),
    /** For refcounts of 16 bits. */
    setRefcount(hostOffset, value) {
      const [cluster, perBlock] = [Math.floor(hostOffset / clusterSize), clusterSize / 2];
      const block = pointer(pointer(FIELD.refcountTable) + 8 * Math.floor(cluster / perBlock));
      write(block + 2 * (cluster % perBlock), Buffer.of(value >> 8, value));
    },
  };
}

/** `qemu-img check`: its exit code, and its JSON if it got that far. */
export async function qemuCheck(path, ...flags) {
  const { code, stdout } = await attempt("qemu-img", ["check", "--output=json", ...flags, path]);
  return { code, result: stdout ? JSON.parse(stdout) : undefined };
}

/** The ranges that qemu-nbd reports as dirty. */
export async function qemuDirtyRanges(path, name) {
  const server = ["[", "qemu-nbd", "-r", "-f", "qcow2", "-B", name, path, "]"];
  const map = JSON.parse(await run("nbdinfo", ["--json", `--map=qemu:dirty-bitmap:${name}`, "--", ...server]));
  return map.filter(({ type }) => type === 1).map(({ offset, length }) => ({ offset, length }));
}

/** Leaves an image as QEMU does when it is killed after running the qemu-io commands. */
export async function killQemuAfter(path, ...commands) {
  const script = [...commands, "sigraise 9"].flatMap((command) => ["-c", command]);
  const { signal } = await attempt("qemu-io", ["-f", "qcow2", ...script, path]);
  if (signal !== "SIGKILL") throw new Error(`qemu-io ended with ${signal}`);
}
