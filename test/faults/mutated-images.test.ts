import { readFileSync, statSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { allExtents } from "../../driver/disk.js";
import { closing } from "../../driver/job.js";
import { decodeHeader } from "../../format/qcow2/header.js";
import { readIndexExtension } from "../../format/svd/extension.js";
import { alignDown, KiB, MiB } from "../../format/units.js";
import { create, info, openDisk, SvdError, snapshot } from "../../src/index.js";
import { applyInternalSnapshot, deleteInternalSnapshot } from "../../tools/edit/internal-snapshot.js";
import { check } from "../../tools/inspect/check.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { COMPRESSED, COPIED, FIELD, ImageBytes } from "./rig/damage.js";
import { startShell } from "./rig/shell.js";

const RUNS = { numRuns: Number(process.env.SVD_RUNS ?? 60), endOnFailure: true };
const SIZE = 256 * KiB;
const GUEST_DATA = Buffer.alloc(3 * KiB, "guest data ");

const LAYOUTS = [
  ["tiny clusters", { clusterSize: 512, refcountBits: 64 }],
  ["small clusters", { clusterSize: 4 * KiB }],
  ["subclusters", { clusterSize: 16 * KiB, extendedL2: true, refcountBits: 2 }],
];

/** An indexed overlay with compressed, zero and data clusters. */
async function soundChain(options) {
  const at = scratch();
  const write = async (name, offset, length) =>
    closing(await openDisk(at(name)), (disk) => disk.write(offset, noise(length, name)));
  await create(at("base.qcow2"), { format: "qcow2", size: SIZE, options });
  await write("base.qcow2", 0, 200 * KiB);
  await snapshot(at("base.qcow2"), at("top.qcow2"));
  const bytes = () => readFileSync(at("top.qcow2"));
  await closing(await openDisk(at("top.qcow2")), (disk) => disk.zero(16 * KiB, 16 * KiB));
  await write("top.qcow2", 30 * KiB, 50 * KiB);
  return { at, top: at("top.qcow2"), bytes, content: await qemu.read(at("top.qcow2")) };
}

/** Undefined if svd refuses, in the way that it should. */
function unlessRefused(work) {
  return work.catch((error) => {
    // IO is what an unforeseen exception becomes.
    if (!(error instanceof SvdError && error.file && error.code !== "IO")) throw error;
    return undefined;
  });
}

const using = async (path, options, work) => closing(await openDisk(path, { format: "qcow2", ...options }), work);

function mutationsOf(image, metadata = image.metadata) {
  const { clusterSize, bytes } = image;
  const cluster = fc.nat(Math.ceil(bytes.length / clusterSize) + 2).map((index) => index * clusterSize);
  const offset = fc.oneof(fc.constantFrom(...metadata), cluster, fc.nat(bytes.length)).map(BigInt);
  const huge = fc.tuple(fc.nat(64), fc.nat(1)).map(([bits, less]) => 2n ** BigInt(bits) - BigInt(less));
  const flags = fc.constantFrom(0n, COPIED, COPIED, COPIED | 1n, COMPRESSED);
  const pointer = fc.tuple(fc.oneof(offset, offset, huge), flags).map(([to, bits]) => to | bits);
  const entry = fc.tuple(fc.constantFrom(...metadata.slice(1)), fc.nat(15)).map(([table, i]) => [table + 8 * i, 8]);
  const byte = fc.tuple(fc.constantFrom(0, ...metadata), fc.nat(255)).map(([start, i]) => [start + i, 1]);
  const mutation = fc.oneof(
    fc.tuple(fc.constantFrom(...Object.values(FIELD)), fc.oneof(offset, huge, fc.nat(24))),
    fc.tuple(entry, pointer),
    fc.tuple(entry, pointer),
    fc.tuple(byte, fc.nat(255)),
  );
  return fc.array(mutation, { minLength: 1, maxLength: 3 });
}

test.for(LAYOUTS)(
  "a mutated image with %s is refused or read as QEMU reads it, and keeps its tables",
  async ([, options]) => {
    const { at, top, bytes } = await soundChain(options);
    await qemu.io(top, "write -c -P 5 128k 32k");
    const sound = new ImageBytes(bytes());
    const shell = startShell();
    let compared = 0;
    const property = fc.asyncProperty(mutationsOf(sound), async (mutations) => {
      const image = new ImageBytes(sound.bytes);
      for (const [place, value] of mutations) image.set(place, value);
      writeFileSync(top, image.bytes);
      await unlessRefused(info(top));
      await unlessRefused(check(top));
      const ours = await unlessRefused(
        using(top, { readOnly: true }, async (disk) => {
          for await (const extent of allExtents(disk)) expect(extent.length).toBeGreaterThan(0);
          return disk.size <= 8 * MiB ? readDisk(disk) : undefined;
        }),
      );
      if (ours && (await shell("qemu-img", "convert", "-f", "qcow2", top, at("copy"))).code === 0) {
        expectSameBytes(ours, readFileSync(at("copy")));
        compared++;
      }

      let tables = [];
      await unlessRefused(
        using(top, {}, async (disk) => {
          tables = new ImageBytes(image.bytes).metadata;
          for (let offset = 0; offset + 20 * KiB < Math.min(disk.size, SIZE); offset += 7 * KiB) {
            await unlessRefused(disk.write(offset, GUEST_DATA));
            if (offset % 3 === 0) await unlessRefused(disk.discard(offset, 20 * KiB));
          }
        }),
      );
      const written = bytes();
      for (const table of tables) {
        expect(written.subarray(table, table + sound.clusterSize).includes("guest data"), `at ${table}`).toBe(false);
      }
    });
    await fc.assert(property, RUNS);
    expect(compared).toBeGreaterThan(0);
  },
);

test.for(LAYOUTS)("an image with %s that is cut off anywhere gives its own bytes or an error", async ([, options]) => {
  const { top, bytes, content } = await soundChain(options);
  const whole = bytes();
  // A cut between the sectors of the very last cluster cannot be told from a sound file.
  const lastCluster = alignDown(whole.length - 1, options.clusterSize);
  const anywhere = fc.integer({ min: 0, max: whole.length - 1 }).filter((size) => size % 512 !== 0);
  const size = fc.noBias(
    fc.oneof(
      anywhere,
      fc.nat(lastCluster / 512).map((sectors) => 512 * sectors),
    ),
  );
  const property = fc.asyncProperty(size, fc.boolean(), async (sizeBytes, readOnly) => {
    writeFileSync(top, whole.subarray(0, sizeBytes));
    const work = async (disk) => {
      if (!readOnly) await disk.write(SIZE - KiB, content.subarray(-KiB));
      for (let offset = 0; offset < SIZE; offset += 4 * KiB) {
        const piece = await unlessRefused(readDisk(disk, offset, 4 * KiB));
        if (piece) expectSameBytes(piece, content.subarray(offset, offset + 4 * KiB));
      }
    };
    await unlessRefused(using(top, { readOnly }, work));
  });
  await fc.assert(property, RUNS);
});

test.for(LAYOUTS)(
  "damage to the index of an image with %s never changes a byte, even in a snapshot",
  async ([, options]) => {
    const { at, top, bytes, content } = await soundChain(options);
    const whole = bytes();
    const { header } = decodeHeader(whole);
    const { regionOffset, regionBytes } = readIndexExtension(header);
    const extension = header.extensions.at(-1).data;
    const place = fc.oneof(
      fc.record({
        start: fc.nat(regionBytes - 1).map((i) => regionOffset + i),
        end: fc.constant(regionOffset + regionBytes),
      }),
      fc.record({
        start: fc.nat(extension.length - 1).map((i) => whole.indexOf(extension) + i),
        end: fc.constant(whole.indexOf(extension) + extension.length),
      }),
    );
    let [snapshots, noticed] = [0, 0];
    const property = fc.asyncProperty(
      place,
      fc.constantFrom(1, 8, 4096),
      fc.nat(2),
      async ({ start, end }, length, kind) => {
        const damaged = Buffer.from(whole).fill(
          [0, 0xff, noise(length, start)][kind],
          start,
          Math.min(end, start + length),
        );
        writeFileSync(top, damaged);
        const next = at(`${snapshots++}.qcow2`);
        await snapshot(top, next);
        for (const image of [top, next]) {
          expectSameBytes(await using(image, { readOnly: true, onNotice: () => noticed++ }, readDisk), content);
        }
      },
    );
    await fc.assert(property, { ...RUNS, numRuns: RUNS.numRuns / 2 });
    expect(noticed).toBeGreaterThan(0);
  },
);

test("mutated internal snapshots and bitmaps get a clear error from whatever uses them, or do no harm", async () => {
  const { top, bytes } = await soundChain({ clusterSize: 4 * KiB });
  await qemu.img("bitmap", "--add", top, "changes");
  await qemu.img("snapshot", "-c", "kept", top);
  await qemu.io(top, "write 0 8k");
  const sound = new ImageBytes(bytes());
  const snapshots = sound.get(FIELD.snapshotsOffset);
  const bitmaps = sound.get([sound.bytes.indexOf("23852875", "hex") + 24, 8]);
  // The first entry of each starts with the offset of its table.
  const places = [0, snapshots, sound.get([snapshots, 8]), bitmaps, sound.get([bitmaps, 8])];
  const uses = fc.constantFrom(
    () => info(top),
    () => check(top, { repair: "all" }),
    () => using(top, {}, (disk) => disk.write(0, GUEST_DATA)),
    () => applyInternalSnapshot(top, "kept"),
    () => deleteInternalSnapshot(top, "kept"),
  );
  const property = fc.asyncProperty(mutationsOf(sound, places), uses, async (mutations, use) => {
    const image = new ImageBytes(sound.bytes);
    for (const [place, value] of mutations) image.set(place, value);
    writeFileSync(top, image.bytes);
    await unlessRefused(use());
    expect(statSync(top).size).toBeLessThan(100 * MiB);
  });
  await fc.assert(property, RUNS);
});
