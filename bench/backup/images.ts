// The disks that the benchmark backs up: ext4 images of this system's own files.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, readdirSync, rmSync, statSync } from "node:fs";
import { dirname, join } from "node:path";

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
