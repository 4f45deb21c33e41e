import { readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { alignUp, KiB, MiB } from "../../../format/units.js";
import { create, info, openDisk } from "../../../src/index.js";
import {
  applyInternalSnapshot,
  createInternalSnapshot,
  deleteInternalSnapshot,
  listInternalSnapshots,
  openInternalSnapshot,
} from "../../../tools/edit/internal-snapshot.js";
import { resize } from "../../../tools/edit/resize.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { attemptSvd, svd } from "../../support/process.js";
import { COPIED, FIELD, qcow2File } from "../../support/qcow2-file.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const SIZE = MiB;
const layouts = fc.constantFrom(
  "cluster_size=512,refcount_bits=64",
  "cluster_size=4k,compat=0.10",
  "cluster_size=4k,compression_type=zstd",
  "cluster_size=16k,extended_l2=on",
  "cluster_size=64k,extended_l2=on,refcount_bits=8",
);
const change = fc.record({
  kind: fc.constantFrom("write", "write", "tryWrite", "zero", "zeroKeep", "discard"),
  offset: fc.oneof(
    fc.nat(SIZE - 1),
    fc.nat(20).map((n) => n * 16 * KiB),
  ),
  length: fc.oneof(fc.integer({ min: 1, max: 150_000 }), fc.constantFrom(512, 2 * KiB, 64 * KiB)),
});
const step = fc.record({
  action: fc.constantFrom("create", "create", "apply", "delete"),
  byQemu: fc.boolean(),
  which: fc.nat(),
  changes: fc.array(change, { maxLength: 6 }),
});

async function applyChange(disk, model, { kind, offset, length: wanted }, seed) {
  const length = Math.min(wanted, SIZE - offset);
  const bytes = kind.endsWith("rite") ? noise(length, seed) : Buffer.alloc(length);
  if (kind === "discard") {
    await disk.discard(offset, length);
    await disk.read(offset, bytes);
    expect(bytes.every((byte, i) => byte === 0 || byte === model[offset + i])).toBe(true);
  } else if (kind.startsWith("zero")) await disk.zero(offset, length, { keepAllocated: kind === "zeroKeep" });
  else if (kind === "write" || !disk.tryWrite(offset, bytes, 0, length)) await disk.write(offset, bytes);
  bytes.copy(model, offset);
}

test("snapshots stay whole under writes, zeroes and discards, whichever program took them", async () => {
  const at = scratch();
  const path = at("image");
  writeFileSync(at("base"), noise(SIZE / 2));
  const property = fc.asyncProperty(
    layouts,
    fc.boolean(),
    fc.array(step, { minLength: 3, maxLength: 6 }),
    async (options, backed, steps) => {
      await qemu.create(path, { size: SIZE, options, backing: backed ? "base" : undefined, backingFormat: "raw" });
      await qemu.io(path, "write -c -P 1 0 128k", "write -P 2 130k 100k", "write -z 256k 64k");
      let model = await qemu.read(path);
      const kept = new Map();
      for (const [number, { action, byQemu, which, changes }] of steps.entries()) {
        const creates = action === "create" || kept.size === 0;
        const name = creates ? `s${number}` : [...kept.keys()][which % kept.size];
        const tool = creates
          ? createInternalSnapshot
          : action === "apply"
            ? applyInternalSnapshot
            : deleteInternalSnapshot;
        await (byQemu ? qemu.img("snapshot", creates ? "-c" : `-${action[0]}`, name, path) : tool(path, name));
        if (creates) kept.set(name, Buffer.from(model));
        else if (action === "apply") model = Buffer.from(kept.get(name));
        else kept.delete(name);
        if (!byQemu && backed && !options.includes("0.10")) expect((await info(path)).svd.index).toBe("valid");
        await closing(await openDisk(path, { cacheSize: 8 * KiB }), async (disk) => {
          for (const [i, each] of changes.entries()) await applyChange(disk, model, each, `${number} ${i}`);
          expectSameBytes(await readDisk(disk), model);
        });
        await qemu.check(path);
      }
      expectSameBytes(await qemu.read(path), model);
      for (const [name, content] of kept) {
        expectSameBytes(await qemu.read(path, "-l", name), content, `${name} in QEMU`);
        expectSameBytes(await closing(await openInternalSnapshot(path, name), readDisk), content, name);
      }
    },
  );
  await fc.assert(property, { numRuns: Number(process.env.SVD_RUNS ?? 10), endOnFailure: true });
});

test("applying a snapshot brings its disk size back, and leaves a valid index", async () => {
  const at = scratch();
  writeFileSync(at("base"), noise(MiB));
  await create(at("top"), { backing: "base", options: { clusterSize: 512 } });
  await createInternalSnapshot(at("top"), "small");
  await resize(at("top"), { size: 16 * MiB });
  await qemu.io(at("top"), "write -P 3 15M 4k");
  const large = await qemu.read(at("top"));
  await createInternalSnapshot(at("top"), "large");
  for (const [id, content] of [
    ["1", noise(MiB)],
    ["large", large],
  ]) {
    expectSameBytes(await closing(await openInternalSnapshot(at("top"), id), readDisk), content);
    await applyInternalSnapshot(at("top"), id);
    expect((await info(at("top"))).svd.index).toBe("valid");
    await qemu.check(at("top"));
    expectSameBytes(await qemu.read(at("top")), content);
  }
});

test("a snapshot that the refcounts cannot count, or that is cancelled, changes nothing", async () => {
  const path = await qemu.create(scratch()("image"), { size: "1M", options: "refcount_bits=1" });
  await qemu.io(path, "write 0 256k");
  const before = readFileSync(path);
  await expect(createInternalSnapshot(path, "x")).rejects.toMatchObject({ code: "LIMIT" });
  await expect(createInternalSnapshot(path, "x", { signal: AbortSignal.abort() })).rejects.toMatchObject({
    code: "CANCELLED",
  });
  expectSameBytes(readFileSync(path), before);
});

test.for([
  ["the snapshot table", (file) => file.pointer(FIELD.snapshots)],
  ["a snapshot's L1 table", (file) => file.pointer(file.pointer(FIELD.snapshots))],
  ["a snapshot's L2 table", (file) => file.pointer(file.pointer(file.pointer(FIELD.snapshots)))],
  ["the bitmap directory", (file) => file.pointer(file.read(0, 4096).indexOf(Buffer.from("23852875", "hex")) + 24)],
])("a damaged entry does not lead a write into %s", async ([, find]) => {
  const path = await qemu.create(scratch()("image"), { size: "1M", options: "cluster_size=4k" });
  await qemu.io(path, "write 0 8k");
  await qemu.img("snapshot", "-c", "kept", path);
  await qemu.io(path, "write 0 4k");
  await qemu.img("bitmap", "--add", "--disable", path, "b");
  // A file that ends inside a sector is searched for lost data on opening, and would be refused before any write.
  truncateSync(path, alignUp(statSync(path).size, 4096));
  const file = qcow2File(path);
  file.set(file.l2EntryAt(0), BigInt(find(file)) | COPIED);
  const before = readFileSync(path);
  await expect(closing(await openDisk(path), (disk) => disk.write(0, noise(4096)))).rejects.toMatchObject({
    code: "CORRUPT",
  });
  expectSameBytes(readFileSync(path), before);
});

test("the command lists as qemu-img does, and deletes the oldest of a name", async () => {
  const path = await qemu.create(scratch()("image"), { size: "1M" });
  await svd(["snapshot", "-c", "twin", path]);
  await qemu.img("snapshot", "-c", "twin", path);
  await createInternalSnapshot(path, "été: a name longer than its column");
  await createInternalSnapshot(path, "é");
  expect(await svd(["snapshot", "-l", path])).toBe(await qemu.img("snapshot", "-l", path));
  await svd(["snapshot", "-d", "twin", path]);
  expect((await listInternalSnapshots(path)).map(({ id }) => id)).toEqual(["2", "3", "4"]);
  const missing = await attemptSvd(["snapshot", "-a", "nothing", path]);
  expect([missing.code, missing.stderr]).toEqual([1, expect.stringContaining("no internal snapshot 'nothing'")]);
});
