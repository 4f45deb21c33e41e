// The servers that are compared, and how each is started.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { connectNbd } from "../../driver/nbd/client.js";
import { formatNbdUri } from "../../format/nbd/uri.js";
import { peakRssMb, run, SVD, svd } from "../measure.js";
import type { Images } from "./images.js";

const START_TIMEOUT_MS = 60_000;

export interface Contender {
  server: "svd" | "svd, no index" | "qemu-nbd" | "nbdkit, raw";
  depth: number;
  /** More flags for the server. */
  flags?: readonly string[];
}

/** Each workload gets whichever of these serves it best. The default L2 cache already covers these disks. */
export const QEMU_SETTINGS = [
  ["--aio=threads"],
  ["--aio=io_uring"],
  ["--aio=io_uring", "--cache=none"],
  ["--aio=native", "--cache=none"],
];

export function imageOf({ server, depth }: Contender, images: Images): Promise<string> {
  return server === "nbdkit, raw" ? images.raw() : images.chain(depth, { index: server === "svd" });
}

/** A file to write to, which leaves `image` as it is. */
export async function freshTop({ server }: Contender, image: string, folder: string): Promise<string> {
  const top = join(folder, "top");
  // With the recovery log of the last server, which was killed.
  for (const name of readdirSync(folder)) if (/^(top|\.svd-.*\.log)$/.test(name)) rmSync(join(folder, name));
  if (server === "svd") await svd("snapshot", image, top);
  else if (server === "nbdkit, raw") await run("sh", ["-c", 'cp "$0" "$1" && sync "$1"', image, top]);
  else
    await run("qemu-img", [
      "create",
      "-u",
      "-f",
      "qcow2",
      "-b",
      image,
      "-F",
      "qcow2",
      top,
      String(await sizeOf(image)),
    ]);
  return top;
}

async function sizeOf(image: string): Promise<number> {
  return JSON.parse(await run("qemu-img", ["info", "--output=json", image]))["virtual-size"];
}

function commandOf({ server, flags = [] }: Contender, image: string, socket: string, writable: boolean): string[] {
  const common = [...(writable ? [] : ["-r"]), ...flags];
  if (server === "nbdkit, raw") return ["nbdkit", "-f", "-U", socket, ...common, "file", image];
  if (server === "qemu-nbd") return ["qemu-nbd", "-t", "-e", "8", "-f", "qcow2", "-k", socket, ...common, image];
  return [process.execPath, SVD, "serve", "--socket", socket, ...common, image];
}

export class OutOfTime extends Error {}

export interface Running {
  uri: string;
  /** From starting the process until its first 4 KiB have been read. */
  firstByteSeconds: number;
  peakRssMb(): number;
}

/** Runs `work` while a contender serves `image`. */
export async function serving<T>(
  contender: Contender,
  image: string,
  { folder, writable = false }: { folder: string; writable?: boolean },
  work: (server: Running) => Promise<T>,
): Promise<T> {
  const socketPath = join(folder, "nbd.sock");
  rmSync(socketPath, { force: true });
  const uri = formatNbdUri({ endpoint: { socketPath }, exportName: "", tls: false });
  const startedAt = performance.now();
  return whileRunning(commandOf(contender, image, socketPath, writable), async (pid, checkAlive) => {
    for (; ; checkAlive()) {
      const connecting = existsSync(socketPath) && connectNbd(uri, { readOnly: true, timeoutMs: START_TIMEOUT_MS });
      const client = connecting && (await connecting.catch(() => undefined));
      if (!client) {
        await sleep(1);
        continue;
      }
      await client.read(0, Buffer.alloc(4096));
      const firstByteSeconds = (performance.now() - startedAt) / 1000;
      await client.close();
      return await work({ uri, firstByteSeconds, peakRssMb: () => peakRssMb(pid) });
    }
  });
}

/** Runs `work` beside a server. `checkAlive` fails if that has ended, or has had its time to start. */
export async function whileRunning<T>(
  command: readonly string[],
  work: (pid: number, checkAlive: () => void) => Promise<T>,
): Promise<T> {
  const startedAt = performance.now();
  // QEMU needs a descriptor for each layer.
  const child = spawn("sh", ["-c", 'ulimit -n "$(ulimit -Hn)"; exec "$@"', "sh", ...command], {
    stdio: ["ignore", "ignore", "inherit"],
  });
  const exited = once(child, "exit");
  try {
    return await work(child.pid as number, () => {
      if (child.exitCode !== null) throw new Error(`${command.join(" ")} ended with ${child.exitCode}`);
      if (performance.now() - startedAt > START_TIMEOUT_MS) throw new OutOfTime();
    });
  } finally {
    // What was written is thrown away, so a clean stop would only cost time.
    child.kill("SIGKILL");
    await exited;
  }
}
