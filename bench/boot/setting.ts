// The repository that every part reads, and the servers that they start.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { MiB } from "../../format/units.js";
import { makeGuestRoot } from "../../test/support/guest.js";
import { SVD, svd } from "../measure.js";
import { noise } from "../noise.js";
import type { Link } from "./slow-store.js";

export const LINK: Link = { latencyMs: 20, bytesPerSecond: 100e6 };
export const BOOTED = "the guest is up";
const GUEST_FILES = 1000;

export interface Setting {
  at(name: string): string;
  rounds: number;
  seconds: number;
}

export interface Row {
  measure: string;
  ours: string;
  baseline: string;
  result: string;
}

/** An encrypted repository with `guest`, as an image and as a backup, and `data`, 512 MiB with no hole. */
export async function prepare({ at }: Setting): Promise<void> {
  if (existsSync(at("prepared"))) return;
  for (const name of ["repo", "root", "guest.raw"]) rmSync(at(name), { recursive: true, force: true });
  mkdirSync(at("root/files"), { recursive: true });
  for (let file = 0; file < GUEST_FILES; file++)
    writeFileSync(join(at("root/files"), `${file}`), noise(1e6, `${file}`));
  // The kernel passes on to init the words of its command line that it does not know.
  const script = `[ -z "$files" ] || for i in $(seq 0 $((${GUEST_FILES} / files)) 999); do cat /files/$i; done >/dev/null`;
  makeGuestRoot(at("root"), at("guest.raw"), `${script}\necho ${BOOTED}`, "2G");
  rmSync(at("root"), { recursive: true });
  writeFileSync(at("data.raw"), noise(512 * MiB, "data"));
  await svd("convert", "-O", "qcow2", at("data.raw"), at("data.qcow2"));
  await svd("repo", "init", at("repo"));
  for (const name of ["guest", "data"]) await svd("publish", "--name", name, at(`${name}.raw`), at("repo"));
  await svd("backup", "--name", "guest-backup", at("guest.raw"), at("repo"));
  for (const name of ["guest.raw", "data.raw"]) rmSync(at(name));
  writeFileSync(at("prepared"), "");
}

/** Runs a program until `use` returns. `use` starts once the program has printed something that matches. */
export async function whileRunning<T>(
  [program, ...args]: string[],
  ready: RegExp,
  use: (match: string) => Promise<T>,
): Promise<T> {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"], timeout: 300_000, killSignal: "SIGKILL" });
  const exited = once(child, "exit");
  let output = "";
  try {
    const match = await new Promise<string>((resolve, reject) => {
      for (const stream of [child.stdout, child.stderr]) {
        stream.on("data", (text) => {
          output += text;
          const [found] = ready.exec(output) ?? [];
          if (found) resolve(found);
        });
      }
      exited.then(() => reject(new Error(`${args.join(" ")} ended early\n${output}`)), reject);
    });
    return await use(match);
  } finally {
    child.kill();
    await exited;
  }
}

export const NBD_URI = /^nbd\+unix:\S+(?=\n)/m;

export function whileServing<T>({ at }: Setting, args: string[], use: (uri: string) => Promise<T>): Promise<T> {
  for (const name of ["overlay.qcow2", "cache"]) rmSync(at(name), { recursive: true, force: true });
  return whileRunning([process.execPath, SVD, "serve", "--socket", at("disk.sock"), ...args], NBD_URI, use);
}
