// Repairs that need room, wider refcounts or a shorter snapshot table, and what must not be repaired.
import { readFileSync, statSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { HostFile } from "../../../driver/host/file.js";
import { closing } from "../../../driver/job.js";
import { KiB } from "../../../format/units.js";
import { amend } from "../../../tools/edit/amend.js";
import { check } from "../../../tools/inspect/check.js";
import { openDisk } from "../../../tools/open/open.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { FIELD, qcow2File } from "../../support/qcow2-file.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const SNAPSHOT_COUNT = 60;

async function imageWith(options, ...commands) {
  const path = await qemu.create(scratch()("image"), { size: "8M", options });
  await qemu.io(path, ...commands);
  return qcow2File(path);
}

async function expectRepaired(path, content) {
  const result = await check(path, { repair: "all" });
  expect([result["check-errors"], result.corruptions, result.leaks]).toEqual([0, undefined, undefined]);
  await qemu.check(path);
  expectSameBytes(await qemu.read(path), content);
}

/** Making a real one takes root. */
function takeFilesForDevices() {
  const spy = vi.spyOn(HostFile.prototype, "isDevice", "get").mockReturnValue(true);
  onTestFinished(() => spy.mockRestore());
}

test.for(["cluster_size=64k", "cluster_size=512,refcount_bits=64"])(
  "refcounts are rebuilt in the free clusters of a device that was once full: %s",
  async (options) => {
    const file = await imageWith(options, "write -P 7 0 2M", "discard 0 128k", "discard 512k 256k");
    const [content, { size }] = [await qemu.read(file.path), statSync(file.path)];
    file.set(file.pointer(FIELD.refcountTable), 0);
    takeFilesForDevices();
    await expectRepaired(file.path, content);
    await amend(file.path, { refcountBits: 8 });
    await qemu.check(file.path);
    expect(statSync(file.path).size).toBe(size);
  },
);

test("a device with no free cluster is left as it is", async () => {
  const file = await imageWith("cluster_size=64k", "write -P 7 0 1M");
  takeFilesForDevices();
  await expect(amend(file.path, { refcountBits: 8 })).rejects.toMatchObject({ code: "NO_SPACE" });
  file.setRefcount(0, 0);
  const [before, lines] = [readFileSync(file.path), []];
  expect(await check(file.path, { repair: "all", onFinding: (line) => lines.push(line) })).toHaveProperty(
    "corruptions",
  );
  expect(lines).toContain("ERROR there is no room for new refcounts");
  expectSameBytes(readFileSync(file.path), before);
});

test.for([false, true])("a cluster shared under 1-bit refcounts is mended (after amend: %s)", async (amends) => {
  const file = await imageWith("refcount_bits=1", "write -P 7 0 64k");
  file.set(file.l2EntryAt(1), file.get(file.l2EntryAt(0)));
  const content = await qemu.read(file.path);
  if (amends) await amend(file.path, { refcountBits: 4 });
  await expectRepaired(file.path, content);
  expect((await qemu.info(file.path))["format-specific"].data["refcount-bits"]).toBe(amends ? 4 : 16);
  await closing(await openDisk(file.path), (disk) => disk.write(0, content.subarray(0, 512).fill(9)));
  expectSameBytes(await qemu.read(file.path), content);
});

/** Two snapshots, each with data that only it holds. */
async function withSnapshots() {
  const file = await imageWith("cluster_size=4k", "write -P 1 0 64k", "write -P 1 4M 64k");
  for (const [i, name] of ["one", "two"].entries()) {
    await qemu.img("snapshot", "-c", name, file.path);
    await qemu.io(file.path, `write -P ${i + 2} 0 32k`);
  }
  const readAll = () => Promise.all([[], ["-l", "one"], ["-l", "two"]].map((flags) => qemu.read(file.path, ...flags)));
  return { file, readAll, contents: await readAll() };
}

/** Moves the table to the end of the file, as `change` makes it of the two entries. */
function rewriteSnapshots(file, change, count = 2) {
  const entries = [0, 72].map((at) => file.read(file.pointer(FIELD.snapshots) + at, 72));
  const place = Math.ceil(statSync(file.path).size / file.clusterSize) * file.clusterSize;
  file.write(place, Buffer.concat(change(entries)));
  file.set(FIELD.snapshots, place);
  file.write(SNAPSHOT_COUNT, Buffer.from(count.toString(16).padStart(8, "0"), "hex"));
}

/** A snapshot of an empty disk. */
function emptyEntry(nameLength) {
  const entry = Buffer.alloc(64 + nameLength);
  entry.writeUInt16BE(nameLength, 14);
  entry.writeUInt32BE(24, 36);
  return entry;
}

test.for([
  [
    "an entry with 70 KiB of extra data",
    ([one, two]) => {
      one.writeUInt32BE(24 + 70 * KiB, 36);
      return [one.subarray(0, 64), noise(70 * KiB), one.subarray(64), two];
    },
    2,
    2,
  ],
  ["a table of over 64 MiB", (both) => [...both, ...Array(1030).fill(emptyEntry(65_472))], 1032, 1025],
  ["more than 65,536 snapshots", (both) => [...both, ...Array(65_536).fill(emptyEntry(0))], 65_538, 65_536],
])("-r all, and only that, cuts %s down to the limit", async ([, change, count, kept]) => {
  const { file, readAll, contents } = await withSnapshots();
  rewriteSnapshots(file, change, count);
  const before = readFileSync(file.path);
  await check(file.path, { repair: "leaks" }).catch(() => {});
  expectSameBytes(readFileSync(file.path), before);
  await expectRepaired(file.path, contents[0]);
  expect(file.read(SNAPSHOT_COUNT, 4).readUInt32BE()).toBe(kept);
  for (const [i, content] of (await readAll()).entries()) expectSameBytes(content, contents[i]);
});

test.for([
  ["the snapshot table", () => FIELD.snapshots, 1n << 40n],
  ["a snapshot's L1 table, misaligned", (file) => file.pointer(FIELD.snapshots), 512n],
  ["a snapshot's L1 table", (file) => file.pointer(FIELD.snapshots), 1n << 40n],
  ["a snapshot's L2 table", (file) => file.pointer(file.pointer(FIELD.snapshots)), 1n << 40n],
  ["an L2 table", (file) => file.pointer(FIELD.l1), 1n << 40n],
])("when the way to %s is lost, nothing is called leaked, freed or overwritten", async ([, pointerIn, bits]) => {
  const { file, readAll, contents } = await withSnapshots();
  const pointer = pointerIn(file);
  const sound = file.get(pointer);
  file.flip(pointer, bits);
  for (const repair of [undefined, "leaks", "all"]) {
    const result = await check(file.path, { repair });
    expect(result["check-errors"] + (result.corruptions ?? 0)).toBeGreaterThan(0);
    expect([result.leaks, result["leaks-fixed"]]).toEqual([undefined, undefined]);
  }
  file.set(pointer, sound);
  await qemu.check(file.path);
  for (const [i, content] of (await readAll()).entries()) expectSameBytes(content, contents[i]);
});

test("a rebuild of the refcounts keeps the clusters of a table that cannot be read", async () => {
  const { file, readAll, contents } = await withSnapshots();
  file.flip(file.pointer(FIELD.snapshots), 512);
  file.setRefcount(0, 0);
  await check(file.path, { repair: "all" });
  file.flip(file.pointer(FIELD.snapshots), 512);
  await qemu.check(file.path);
  for (const [i, content] of (await readAll()).entries()) expectSameBytes(content, contents[i]);
});
