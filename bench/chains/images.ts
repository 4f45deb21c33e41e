// The images that the contenders serve. They are made at first use, and all hold the same bytes.
import { closeSync, existsSync, fdatasyncSync, openSync, readdirSync, readSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import koffi from "koffi";
import { GiB, MiB } from "../../format/units.js";
import { type ChainRecipe, generateChain, layerPath } from "../generate-chain.js";
import { run } from "../measure.js";

export const DISK_SIZE = 2 * GiB;

const POSIX_FADV_DONTNEED = 4;
const fadvise = koffi.load("libc.so.6").func("int posix_fadvise(int, int64_t, int64_t, int)");

export class Images {
  readonly folder: string;

  constructor(folder: string) {
    this.folder = folder;
  }

  /** The top of a chain, which has a folder to itself. */
  chain(depth: number, recipe: Partial<Pick<ChainRecipe, "index" | "size" | "fill">> = {}): Promise<string> {
    const { index = true, size = DISK_SIZE, fill = 0.9 } = recipe;
    const folder = join(this.folder, `${depth}-${index && depth > 1 ? "svd" : "plain"}-${size / MiB}M-${fill}`);
    return this.#make(layerPath(folder, depth - 1), () => generateChain({ folder, depth, size, fill, index }));
  }

  async raw(): Promise<string> {
    const path = join(this.folder, "raw", "disk.raw");
    const flat = await this.chain(1);
    return this.#make(path, async () => {
      await run("mkdir", [dirname(path)]);
      await run("qemu-img", ["convert", "-O", "raw", flat, path]);
    });
  }

  async #make(path: string, make: () => Promise<unknown>): Promise<string> {
    const done = `${dirname(path)}.done`;
    if (existsSync(done)) return path;
    console.error(`making ${dirname(path)}`);
    rmSync(dirname(path), { recursive: true, force: true });
    await make();
    // Every image is then read back the same way, so that none has the better page cache for how it was written.
    evict(path);
    writeFileSync(done, "");
    return path;
  }
}

function forEachFile(image: string, work: (fd: number) => void): void {
  for (const name of readdirSync(dirname(image))) {
    const fd = openSync(join(dirname(image), name), "r");
    work(fd);
    closeSync(fd);
  }
}

/** Takes an image's files out of the page cache. */
export function evict(image: string): void {
  forEachFile(image, (fd) => {
    fdatasyncSync(fd);
    fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
  });
}

/** Brings an image's files into the page cache. Due before every run, since a host may reclaim idle pages. */
export function warm(image: string): void {
  const buffer = Buffer.alloc(MiB);
  forEachFile(image, (fd) => {
    while (readSync(fd, buffer) > 0);
  });
}
