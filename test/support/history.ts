import { readdirSync } from "node:fs";
import { expect } from "vitest";
import { closing } from "../../driver/job.js";
import { MiB } from "../../format/units.js";
import { create, history, openDisk, takeSnapshot } from "../../src/index.js";
import { expectSameBytes, noise } from "./bytes.js";
import { qemu } from "./qemu.js";

export const namesOf = async (image) => (await history(image)).map(({ name }) => name);
export const filesIn = (at) => readdirSync(at()).sort();

/** Writes noise to a disk and to its model. */
export function scribble(image, model, offset, length, seed = offset) {
  const bytes = noise(length, seed);
  bytes.copy(model, offset);
  return typeof image === "string"
    ? openDisk(image).then((disk) => closing(disk, () => disk.write(offset, bytes)))
    : image.write(offset, bytes);
}

/** `vm.qcow2` with these snapshots. The first holds half the disk, and each later state changes 64 KiB. */
export async function diskWith(at, names, { size = 4 * MiB, options } = {}) {
  const [image, now, states] = [at("vm.qcow2"), Buffer.alloc(size), new Map()];
  await create(image, { format: "qcow2", size, options });
  await scribble(image, now, 0, size / 2, "base");
  for (const [i, name] of names.entries()) {
    await takeSnapshot(image, { name });
    states.set(name, Buffer.from(now));
    await scribble(image, now, ((i * 3 * size) / 16) % size, size / 64, name);
  }
  return { image, now, states };
}

/** QEMU must find the disk, and exactly these snapshots, sound and with this content. */
export async function expectHistory({ image, now, states }, names = [...states.keys()], ...flags) {
  const snapshots = await history(image);
  expect(snapshots.map(({ name }) => name)).toEqual(names);
  for (const [file, content] of [[image, now], ...snapshots.map(({ name, file }) => [file, states.get(name)])]) {
    expectSameBytes(await qemu.read(file, ...flags), content, file);
    if (flags.length === 0) await qemu.check(file);
  }
}
