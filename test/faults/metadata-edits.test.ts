// Power cuts during the commands that change an image's own metadata.
import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { openBitmap } from "../../driver/chain/dirty-bitmaps.js";
import { closing } from "../../driver/job.js";
import { KiB } from "../../format/units.js";
import { openDisk, snapshot } from "../../src/index.js";
import { amend } from "../../tools/edit/amend.js";
import { changeBitmap } from "../../tools/edit/bitmap.js";
import {
  applyInternalSnapshot,
  createInternalSnapshot,
  deleteInternalSnapshot,
  listInternalSnapshots,
  openInternalSnapshot,
} from "../../tools/edit/internal-snapshot.js";
import { resize } from "../../tools/edit/resize.js";
import { check } from "../../tools/inspect/check.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { qcow2File } from "../support/qcow2-file.js";
import { qemu } from "../support/qemu.js";
import { crashStates } from "./rig/crash-states.js";
import { randomFor } from "./rig/random.js";
import { Recorder } from "./rig/recorder.js";

const CUTS = Number(process.env.SVD_CUTS ?? 20);
const reading = async (path, work) => closing(await openDisk(path, { readOnly: true }), work);

/** Runs `work` once, and `judge` on what each of many power cuts leaves of the image. */
async function cutPower(name, prepare, work, judge) {
  const random = randomFor(name);
  const recorder = new Recorder(random);
  const path = recorder.at("image");
  writeFileSync(recorder.at("base"), noise(256 * KiB));
  await qemu.create(path, { backing: "base", backingFormat: "raw", options: "cluster_size=1k" });
  await qemu.io(path, "write -P 1 0 8k", "write -c -P 2 16k 4k", "write -z 4k 2k", "write -z 140k 2k");
  await prepare(path);
  const before = await reading(path, readDisk);
  recorder.begin();
  await work(path, recorder.at);
  const after = await reading(path, readDisk);
  const states = crashStates(recorder.start, [...recorder.log], random);
  for (let cuts = 0; cuts < CUTS; cuts++) {
    const { state, description } = states.next().value;
    recorder.restore(state);
    await judge(path, { before, after, names: state.names, at: recorder.at }).catch((cause) => {
      throw new Error(`after ${description}: ${cause.message}`, { cause });
    });
  }
}

const EDITS = [
  { name: "snapshot -c", edit: (path) => createInternalSnapshot(path, "new") },
  { name: "snapshot -a", edit: (path) => applyInternalSnapshot(path, "kept") },
  { name: "snapshot -d", edit: (path) => deleteInternalSnapshot(path, "kept") },
  { name: "amend refcount_bits", edit: (path) => amend(path, { refcountBits: 64 }), onlyLeaks: true },
  { name: "amend compat", edit: (path) => amend(path, { version: 2 }).then(() => amend(path, { version: 3 })) },
  { name: "bitmap", edit: (path) => changeBitmap(path, "b", [{ action: "add" }]), onlyLeaks: true },
  { name: "check -r all", edit: (path) => check(path, { repair: "all" }), harm: (file) => file.setRefcount(0, 0) },
];

test.for(EDITS)(
  "a power cut in $name leaves the old disk or the new, and whole snapshots",
  async ({ name, edit, onlyLeaks, harm }) => {
    let kept = Buffer.of();
    const prepare = async (path) => {
      await qemu.img("snapshot", "-c", "kept", path);
      kept = await qemu.read(path);
      await qemu.io(path, "write -P 3 1k 2k");
      harm?.(qcow2File(path));
    };
    await cutPower(name, prepare, edit, async (path, { before, after }) => {
      const findings = [];
      await check(path, { onFinding: (line) => findings.push(line) });
      // A copied flag may be wrong beside a leak, but no cluster in use may have too low a refcount.
      const harmless = onlyLeaks ? /^Leaked/ : /^Leaked|OFLAG_COPIED/;
      if (!harm) expect(findings.filter((line) => !harmless.test(line))).toEqual([]);
      const content = await reading(path, readDisk);
      expectSameBytes(content, content.equals(after) ? after : before);
      // Even writes before any repair must leave the snapshots alone.
      if (!harm) await closing(await openDisk(path), (disk) => disk.write(0, noise(20 * KiB)));
      const { corruptions, leaks } = await check(path, { repair: "all" });
      expect([corruptions, leaks]).toEqual([undefined, undefined]);
      for (const { name: tag } of await listInternalSnapshots(path)) {
        expectSameBytes(
          await closing(await openInternalSnapshot(path, tag), readDisk),
          tag === "kept" ? kept : before,
          tag,
        );
      }
    });
  },
);

test("no power cut leaves a bitmap that is believed but misses a change", async () => {
  const work = async (path, at) => {
    await resize(path, { size: 4096 * KiB });
    for (const offset of [KiB, 100 * KiB]) {
      await closing(await openDisk(path), async (disk) => {
        await disk.write(offset, noise(KiB));
        if (offset > KiB) await snapshot(disk, at("top"));
        await disk.zero(offset + 30 * KiB, 2 * KiB);
      });
    }
  };
  const outcomes = new Set();
  const prepare = (path) => qemu.img("bitmap", "--add", "-g", "512", path, "b");
  await cutPower("bitmaps", prepare, work, async (image, { before, names, at }) => {
    for (const path of names.has("top") ? [image, at("top")] : [image]) {
      expect((await check(path)).corruptions).toBeUndefined();
      await reading(path, async (disk) => {
        const bitmap = await openBitmap(disk, "b").catch((error) => void expect(error.message).toMatch("inconsistent"));
        outcomes.add(bitmap ? "believed" : "in use");
        if (!bitmap) return;
        const content = await readDisk(disk, 0, before.length);
        for (const { offset, length } of bitmap.ranges(0, before.length))
          before.copy(content, offset, offset, offset + length);
        expectSameBytes(content, before, "the clean part");
      });
    }
  });
  expect(outcomes.size).toBe(2);
});
