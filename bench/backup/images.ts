// The disks that the benchmark backs up: ext4 images of this system's own files.
import { execFileSync } from "node:child_process";
import { createCipheriv, hash } from "node:crypto";
import { copyFileSync, mkdirSync, readdirSync, rmSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Disk } from "../../driver/disk.js";

const BLOCK_SIZE = 4096;

export interface SystemFile {
  path: string;
  sizeBytes: number;
}

/** The regular files under /usr, in a fixed order. */
export function* systemFiles(folder = "/usr"): Generator<SystemFile> {
  for (const entry of readdirSync(folder, { withFileTypes: true }).sort((a, b) => (a.name < b.name ? -1 : 1))) {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) yield* systemFiles(path);
    else if (entry.isFile()) yield { path, sizeBytes: statSync(path).size };
  }
}

/** The next `bytes` of `files`, or all that is left. */
export function takeFiles(files: Iterator<SystemFile>, bytes: number): SystemFile[] {
  const taken: SystemFile[] = [];
  for (let total = 0; total < bytes; ) {
    const next = files.next();
    if (next.done) break;
    taken.push(next.value);
    total += next.value.sizeBytes;
  }
  return taken;
}

export function makeExt4(image: string, size: string, files: SystemFile[]): void {
  const root = `${image}.root`;
  for (const { path } of files) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    copyFileSync(path, join(root, path));
  }
  execFileSync("/sbin/mke2fs", ["-q", "-t", "ext4", "-b", "4096", "-d", root, image, size], { stdio: "pipe" });
  rmSync(root, { recursive: true });
}

/** Writes `count` different blocks of 4 KiB of noise at places in the first `spanBytes` that depend on `seed`. */
export async function scatterWrites(disks: Disk[], count: number, spanBytes: number, seed: string): Promise<void> {
  const noise = createCipheriv("aes-128-ctr", hash("md5", seed, "buffer"), Buffer.alloc(16));
  for (let done = 0; done < count; done++) {
    const offset = (noise.update(Buffer.alloc(4)).readUInt32BE() % (spanBytes / BLOCK_SIZE)) * BLOCK_SIZE;
    const block = noise.update(Buffer.alloc(BLOCK_SIZE));
    for (const disk of disks) await disk.write(offset, block);
  }
}

/** Copies files into the root folder of an ext4 image. */
export function addFiles(image: string, files: SystemFile[]): void {
  const input = files.map(({ path }, index) => `write "${path}" added-${index}\n`).join("");
  execFileSync("/sbin/debugfs", ["-w", "-f", "-", image], { input, stdio: ["pipe", "ignore", "ignore"] });
}
