// The images that the contenders serve. They are made at first use, and all hold the same bytes.
import {
  closeSync,
  existsSync,
  fdatasyncSync,
  fstatSync,
  openSync,
  readdirSync,
  readSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { totalmem } from "node:os";
import { dirname, join } from "node:path";
import koffi from "koffi";
import { GiB, MiB } from "../../format/units.js";
import { type ChainRecipe, generateChain, layerPath } from "../generate-chain.js";
import { run } from "../measure.js";

export const DISK_SIZE = 2 * GiB;

const POSIX_FADV_DONTNEED = 4;
const [PROT_READ, MAP_SHARED, MAP_LOCKED, MAP_FAILED] = [1, 1, 0x2000, -1];
const libc = koffi.load("libc.so.6");
const fadvise = libc.func("int posix_fadvise(int, int64_t, int64_t, int)");
const mmap = libc.func("intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)");
const munmap = libc.func("int munmap(intptr_t, size_t)");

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

/** By image, the mappings that lock its files in the page cache. The one that was warmed last comes last. */
const held = new Map<string, [address: number, sizeBytes: number][]>();
const heldBytes = (): number => [...held.values()].flat().reduce((sum, [, sizeBytes]) => sum + sizeBytes, 0);

function letGo(image: string): void {
  for (const [address, sizeBytes] of held.get(image) ?? []) munmap(address, sizeBytes);
  held.delete(image);
}

/** Takes an image's files out of the page cache. */
export function evict(image: string): void {
  letGo(image);
  forEachFile(image, (fd) => {
    fdatasyncSync(fd);
    fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
  });
}

/** Brings an image's files into the page cache, and locks them there if it may: a host may reclaim them mid-run. */
export function warm(image: string): void {
  const mappings = held.get(image) ?? [];
  held.delete(image);
  const isWarm = mappings.length > 0 && mappings.every(([address]) => address !== MAP_FAILED);
  if (!isWarm) {
    const buffer = Buffer.alloc(MiB);
    forEachFile(image, (fd) => {
      while (readSync(fd, buffer) > 0);
      const { size } = fstatSync(fd);
      mappings.push([mmap(0, size, PROT_READ, MAP_SHARED | MAP_LOCKED, fd, 0), size]);
    });
  }
  held.set(image, mappings);
  for (const oldest of held.keys()) if (oldest !== image && heldBytes() > totalmem() / 2) letGo(oldest);
}
