// Flow disks against plain buffers, while they are cloned, freed and spilled.
import fc from "fast-check";
import { afterEach, expect, test, vi } from "vitest";
import { allExtents } from "../../driver/disk.js";
import { host } from "../../driver/host/calls.js";
import { BLOCK_BYTES } from "../../flows/space/block-memory.js";
import { FlowDisk } from "../../flows/space/flow-disk.js";
import { openScratchFile } from "../../flows/space/scratch-file.js";
import { CLUSTER_BYTES, Space } from "../../flows/space/space.js";
import { isZero, MiB, TiB } from "../../format/units.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { MemoryDisk } from "../support/memory-disk.js";
import { effectOf, expectExplained, send } from "../support/requests.js";
import { scratch } from "../support/scratch.js";

const SHORT = { lifetime: 1, gainsFromMemory: true };
const LONG = { lifetime: 2, gainsFromMemory: true };
const INDIFFERENT = { lifetime: 1, gainsFromMemory: false };

afterEach(() => vi.restoreAllMocks());

function newSpace(folder = scratch()(), onNotice = undefined) {
  const file = openScratchFile(folder);
  return { file, space: new Space(file, onNotice) };
}

/** Makes writes to files fail for as long as `isFull` says so. */
function fillUp(isFull) {
  for (const name of ["write", "writeSync"]) {
    const real = host[name];
    vi.spyOn(host, name).mockImplementation((...args) => {
      if (isFull()) throw Object.assign(new Error("ENOSPC"), { code: "ENOSPC", errno: -28 });
      return real(...args);
    });
  }
}

const length = fc
  .tuple(fc.nat(40), fc.constantFrom(0, 0, 0, 1, 512, 40_000, CLUSTER_BYTES - 1))
  .map(([clusters, bytes]) => clusters * CLUSTER_BYTES + bytes);
const request = fc.record({
  kind: fc.constantFrom("write", "write", "tryWrite", "tryWrite", "zeroes", "zero", "discard", "read", "tryRead"),
  disk: fc.nat(),
  offset: length,
  length: fc.oneof(length, fc.integer({ min: 1, max: 2 * CLUSTER_BYTES })),
});
const round = fc.record({
  change: fc.constantFrom("none", "none", "empty", "image", "clone", "clone", "free"),
  disk: fc.nat(),
  growth: fc.constantFrom(0, 0, 512, MiB),
  placement: fc.constantFrom(SHORT, SHORT, LONG, INDIFFERENT),
  limitBlocks: fc.constantFrom(0, 1, 2, 100, 100),
  limitsFirst: fc.boolean(),
  isFull: fc.constantFrom(false, false, false, false, true),
  requests: fc.array(request, { minLength: 1, maxLength: 5 }),
});

async function perform(disk, { kind, range }, bytes) {
  if (kind !== "tryRead") return send(disk, { kind: kind === "zeroes" ? "write" : kind, range }, bytes);
  const target = Buffer.alloc(range.length + 3, 0xee);
  if (disk.tryRead(range.offset, target, 3, range.length)) return target.subarray(3);
  return readDisk(disk, range.offset, range.length);
}

test("every disk reads as its model, whatever is cloned, freed, spilled or refused meanwhile", async () => {
  const folder = scratch()();
  const imageBytes = noise(MiB + 512, "image").fill(0, 100_000, 300_000);
  const image = new MemoryDisk(imageBytes, { readOnly: true });
  const reached = { spills: 0, refusals: 0 };
  let isFull = false;
  fillUp(() => isFull);

  const property = fc.asyncProperty(fc.array(round, { minLength: 4, maxLength: 12 }), async (rounds) => {
    const { space, file } = newSpace(folder);
    const live = [];
    let seed = 0;
    const add = (make, content, size) => live.push({ disk: make(size), model: Buffer.concat([content], size) });
    for (const { change, disk: pick, growth, placement, limitBlocks, limitsFirst, requests, ...rest } of rounds) {
      isFull = rest.isFull;
      const pending = [];
      const limit = () => pending.push(space.limitMemory(limitBlocks * BLOCK_BYTES));
      const chosen = live[pick % live.length];
      if (change === "image") {
        add((size) => new FlowDisk(space, size, placement, image), imageBytes, image.size + growth);
      } else if (change === "empty" || !chosen) {
        add((size) => new FlowDisk(space, size, placement), Buffer.alloc(1), 3 * MiB + growth);
      } else if (change === "clone") {
        add((size) => chosen.disk.clone(size, placement), chosen.model, chosen.disk.size + growth);
      }
      const freed = live.length > (change === "free" ? 1 : 4) && live.splice(pick % live.length, 1)[0];

      if (limitsFirst) limit();
      // A spill is under way from the next turn on.
      await null;
      const inMemory = space.inMemory.bytes;
      if (freed) pending.push(freed.disk.close());
      const sent = requests.map((each) => {
        const isRead = /read/i.test(each.kind);
        const writable = live.filter(({ disk }) => isRead || !disk.readOnly);
        const target = writable[each.disk % writable.length];
        if (!target) return {};
        const offset = each.offset % target.disk.size;
        const range = { offset, length: Math.min(each.length, target.disk.size - offset) };
        const bytes = isRead ? undefined : effectOf({ kind: each.kind, range }, seed++);
        const call = { kind: each.kind, range, bytes, target };
        const refused = (error) => {
          expect([isFull, error.code]).toEqual([true, "NO_SPACE"]);
          reached.refusals++;
          // Like a discard, it may have had its effect or not.
          call.kind = "discard";
        };
        pending.push(perform(target.disk, call, bytes).then((read) => (call.read = read), refused));
        return call;
      });
      if (!limitsFirst) limit();
      await Promise.all(pending);
      if (space.inMemory.bytes < inMemory && !freed) reached.spills++;
      if (!isFull) expect(space.inMemory.bytes).toBeLessThanOrEqual(limitBlocks * BLOCK_BYTES);

      for (const target of live) {
        const calls = sent.filter((call) => call.target === target);
        const changes = calls.filter(({ bytes }) => bytes);
        for (const { read, range } of calls) if (read) expectExplained(read, range.offset, target.model, changes, true);
        const now = await readDisk(target.disk);
        expectExplained(now, 0, target.model, changes, false);
        target.model = now;
      }
    }
    isFull = false;
    for (const { disk, model } of live) {
      let covered = 0;
      for await (const { offset, length, zero } of allExtents(disk)) {
        expect(offset).toBe(covered);
        if (zero) expect(isZero(model, offset, offset + length)).toBe(true);
        covered += length;
      }
      expect(covered).toBe(disk.size);
      await disk.close();
    }
    await space.settle();
    expect([space.data, space.held, space.inMemory, space.inScratch].map(({ bytes }) => bytes)).toEqual([0, 0, 0, 0]);
    expect(file.allocatedBytes()).toBeLessThan(CLUSTER_BYTES);
    await space.close();
  });
  await fc.assert(property, { numRuns: 60 });
  expect(Math.min(reached.spills, reached.refusals)).toBeGreaterThan(5);
});

async function filled(space, sizeBytes, placement) {
  const disk = new FlowDisk(space, sizeBytes, placement);
  await disk.write(0, noise(sizeBytes, placement.lifetime));
  return disk;
}

test("a clone costs what it overwrites, and freeing its base gives that much back", async () => {
  const { space } = newSpace();
  const base = await filled(space, 4 * MiB, SHORT);
  const clone = base.clone(4 * MiB, SHORT);
  await clone.write(MiB, noise(MiB, "new"));
  expect(space.data.bytes).toBe(5 * MiB);
  await expect(base.write(0, Buffer.alloc(1))).rejects.toMatchObject({ code: "READ_ONLY" });
  const onFreed = vi.fn();
  await base.close(onFreed);
  expect([onFreed.mock.calls, space.data.bytes]).toEqual([[[MiB]], 4 * MiB]);
  await space.close();
});

test.for([
  ["unlike lifetimes do not share blocks", LONG, MiB / 2, 4],
  ["small disks of like lifetime share blocks", SHORT, MiB / 2, 4],
])("%s", async ([, other, sizeBytes, count]) => {
  const { space } = newSpace();
  await space.limitMemory(100 * MiB);
  const early = [];
  for (let n = 0; n < count; n++) {
    early.push(await filled(space, sizeBytes, SHORT));
    await filled(space, sizeBytes, other);
  }
  expect(space.held.bytes).toBe(2 * BLOCK_BYTES);
  for (const disk of early) await disk.close();
  expect(space.held.bytes).toBe((other === SHORT ? 2 : 1) * BLOCK_BYTES);
  await space.close();
});

test("what gains nothing from memory spills first, and then what lives longest", async () => {
  const { space } = newSpace();
  await space.limitMemory(100 * MiB);
  const disks = [];
  for (const placement of [SHORT, INDIFFERENT, LONG]) disks.push(await filled(space, MiB, placement));
  const fromFile = vi.spyOn(host, "readNoWait");
  const areSpilled = () =>
    disks.map((disk) => {
      fromFile.mockClear();
      disk.tryRead(0, Buffer.alloc(512), 0, 512);
      return fromFile.mock.calls.length > 0;
    });
  await space.limitMemory(2 * BLOCK_BYTES);
  expect(areSpilled()).toEqual([false, true, false]);
  await space.limitMemory(BLOCK_BYTES);
  expect(areSpilled()).toEqual([false, true, true]);
  await space.close();
});

test("a disk that cannot spill stays in memory, with one notice", async () => {
  const notices = [];
  const { space } = newSpace(undefined, (notice) => notices.push(notice));
  await space.limitMemory(100 * MiB);
  const disk = await filled(space, 3 * MiB, SHORT);
  fillUp(() => true);
  for (const limit of [MiB, 0]) await space.limitMemory(limit);
  expect(notices).toEqual([expect.stringMatching(/^disks stay in memory: .*no space/i)]);
  expectSameBytes(await readDisk(disk), noise(3 * MiB, SHORT.lifetime));
  await space.close();
});

test("a disk of 16 TiB is used to its last byte, and takes only what was written", async () => {
  const { space } = newSpace();
  const disk = new FlowDisk(space, 16 * TiB, SHORT);
  await disk.zero(0, 16 * TiB);
  await disk.write(16 * TiB - 100, noise(100));
  const clone = disk.clone(16 * TiB, SHORT);
  expectSameBytes(await readDisk(clone, 16 * TiB - 100), noise(100));
  expect(await clone.extents(0, 16 * TiB)).toEqual([
    { offset: 0, length: 16 * TiB - CLUSTER_BYTES, data: false, zero: true },
    { offset: 16 * TiB - CLUSTER_BYTES, length: CLUSTER_BYTES, data: true, zero: false },
  ]);
  expect(space.data.bytes).toBe(CLUSTER_BYTES);
  await space.close();
});
