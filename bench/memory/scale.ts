// How much memory svd itself takes: for a large guest, and among many images.
import { closeSync, ftruncateSync, mkdtempSync, openSync, readFileSync, rmSync, writeSync } from "node:fs";
import { join } from "node:path";
import { GiB, MiB } from "../../format/units.js";
import { PAGE_SIZE, wordsOf } from "../../repository/memory/layout.js";
import { backupMemory, openRepository } from "../../src/repository.js";
import { type Cost, costOf } from "../backup/contenders.js";
import { run, SVD, svd } from "../measure.js";
import { launch } from "./guests.js";

const LARGE_BYTES = 8 * GiB;
const TILE_BYTES = 64 * MiB;

/** The first pages of a real guest that are not zero. */
function pagesOf(path: string, sizeBytes: number): Buffer {
  const [memory, zeroes, pages] = [readFileSync(path), Buffer.alloc(PAGE_SIZE), [] as Buffer[]];
  for (let offset = 0; offset < memory.length; offset += PAGE_SIZE)
    pages.push(memory.subarray(offset, offset + PAGE_SIZE));
  return Buffer.concat(
    pages.filter((page) => !page.equals(zeroes)),
    sizeBytes,
  );
}

/** Writes `pages` at every `step`, with a mark in each 64 bytes that keeps svd from finding one tile like another. */
function writeTiles(path: string, pages: Buffer, sizeBytes: number, step: number, firstMark: number): void {
  const [fd, tile] = [openSync(path, "w"), Buffer.from(pages)];
  const [from, to] = [wordsOf(pages), wordsOf(tile)];
  ftruncateSync(fd, sizeBytes);
  for (let offset = 0, mark = firstMark; offset < sizeBytes; offset += step, mark++) {
    for (let at = 0; at < to.length; at += 16) to[at] = from[at] ^ mark;
    writeSync(fd, tile, 0, tile.length, offset);
  }
  closeSync(fd);
}

async function withRepository<T>(folder: string, work: (repository: string) => Promise<T>): Promise<T> {
  const repository = join(folder, "scale-repo");
  await svd("repo", "init", repository);
  return work(repository).finally(() => rmSync(repository, { recursive: true }));
}

const costOfSvd = (folder: string, ...words: string[]): Promise<Cost> =>
  costOf([process.execPath, SVD, ...words], folder);

/** Half of the guest's memory is in use, or with `full` all. Its firmware is all that runs. */
export function measureLarge(
  folder: string,
  _: number,
  full: boolean,
): Promise<Record<string, Cost & { pauseSeconds?: number }>> {
  return withRepository(folder, async (repository) => {
    const shared = mkdtempSync("/dev/shm/svd-bench-");
    const [memory, qmp, out] = [join(shared, "vm.mem"), join(shared, "qmp"), join(folder, "large.mem")];
    try {
      const pages = pagesOf(join(folder, "node-objects.mem"), TILE_BYTES);
      writeTiles(memory, pages, LARGE_BYTES, full ? TILE_BYTES : 2 * TILE_BYTES, 1);
      const store = await costOfSvd(folder, "backup", "--memory", "--name", "first", memory, repository);
      const restore = await costOfSvd(folder, "restore", repository, "first", out);
      await run("cmp", [memory, out]);
      rmSync(out);

      const qemu = launch([
        ...["qemu-system-x86_64", "-m", "8G", "-nodefaults", "-display", "none", "-monitor", "stdio"],
        ...["-object", `memory-backend-file,id=ram,size=8G,mem-path=${memory},share=on`],
        ...["-machine", "memory-backend=ram", "-qmp", `unix:${qmp},server=on,wait=off`],
      ]);
      try {
        qemu.type("info status");
        await qemu.until("running");
        const result = join(shared, "result");
        const words = ["checkpoint", "--output=json", "--qmp", qmp, "--name", "second", repository];
        const checkpoint = await costOf(
          ["sh", "-c", 'exec "$@" > "$0"', result, process.execPath, SVD, ...words],
          folder,
        );
        const { pauseSeconds } = JSON.parse(readFileSync(result, "utf8"));
        return { store, restore, checkpoint: { ...checkpoint, pauseSeconds } };
      } finally {
        await qemu.stop();
      }
    } finally {
      for (const path of [shared, out]) rmSync(path, { recursive: true, force: true });
    }
  });
}

/** The peak RSS in MB of storing one of the guests, by the number of unlike images of 4 MiB that are there. */
export function measureMany(folder: string): Promise<Record<string, number>> {
  return withRepository(folder, async (location) => {
    const repository = await openRepository(location, { key: process.env.SVD_KEY });
    const [guest, small] = [join(folder, "shell.mem"), join(folder, "small.mem")];
    const [pages, rssMb] = [pagesOf(guest, 4 * MiB), {} as Record<string, number>];
    for (let images = 1; images <= 500; images++) {
      writeTiles(small, pages, pages.length, pages.length, images);
      await backupMemory(small, repository, { name: `vm${images % 10}` });
      if (![10, 50, 500].includes(images)) continue;
      rssMb[images] = (await costOfSvd(folder, "backup", "--memory", "--name", "guest", guest, location)).rssMb;
      await svd("repo", "forget", "--all", location, "guest");
    }
    rmSync(small);
    return rssMb;
  });
}
