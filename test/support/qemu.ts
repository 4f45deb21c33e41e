import { randomUUID } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { run } from "./process.js";

export const qemu = {
  img: (...args) => run("qemu-img", args),
  /** Runs qemu-io commands, such as `write -P 0xaa 0 64k`, on a qcow2 image. */
  io: (image, ...commands) => run("qemu-io", ["-f", "qcow2", ...commands.flatMap((command) => ["-c", command]), image]),
  /** Makes a qcow2 image. `backing` is stored as given; without `size` it has the backing file's. */
  async create(image, { size, backing, backingFormat = "qcow2", options } = {}) {
    const flags = [...(backing ? ["-b", backing, "-F", backingFormat] : []), ...(options ? ["-o", options] : [])];
    await qemu.img("create", "-q", "-f", "qcow2", ...flags, image, ...(size === undefined ? [] : [size]));
    return image;
  },
  /** Fails on any damage, leaks included. */
  check: (image) => qemu.img("check", image),
  info: async (image, ...flags) => JSON.parse(await qemu.img("info", "--output=json", ...flags, image)),
  /** The whole disk, as QEMU reads it. */
  async read(image, ...flags) {
    const copy = join(tmpdir(), `svd-${randomUUID()}.raw`);
    try {
      await qemu.img("convert", ...flags, "-O", "raw", image, copy);
      return readFileSync(copy);
    } finally {
      rmSync(copy, { force: true });
    }
  },
};
