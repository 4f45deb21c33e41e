// svd serve and qemu-storage-daemon behind one interface. Both get their commands over a bare socket that stays
// open, so that sending one costs the measuring process the same.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { copyFile, open } from "node:fs/promises";
import { connect } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { closing } from "../../driver/job.js";
import { snapshot } from "../../tools/snapshot/snapshot.js";
import { run, SVD } from "../measure.js";

export type DaemonName = "svd" | "qemu-storage-daemon";

/** Holds one read-only chain open, and exports overlays on it. */
export interface Daemon {
  /** Makes a new overlay and exports it. Returns its URI. */
  add(name: string): Promise<string>;
  remove(name: string): Promise<void>;
  /** Does what can be done ahead of a snapshot, and returns what takes it. */
  prepareSnapshot(name: string): Promise<() => Promise<unknown>>;
  /** Starts pulling the whole chain into the overlay. */
  stream(name: string): Promise<void>;
  /** How far through the disk the stream has come, in bytes, or undefined if it has ended. */
  streamed(): Promise<number | undefined>;
}

export interface Base {
  path: string;
  size: number;
}

// biome-ignore lint/suspicious/noExplicitAny: JSON from a peer
type Reply = any;
type Ask = (message: string) => Promise<Reply>;

/** Both protocols answer with one line of JSON. */
async function dial(path: string, isAlive: () => boolean): Promise<Ask> {
  while (isAlive()) {
    const socket = connect({ path });
    if (!(await once(socket, "connect").catch(() => sleep(20)))) continue;
    const lines = createInterface({ input: socket.on("error", () => {}) })[Symbol.asyncIterator]();
    return async (message) => {
      socket.write(message);
      for (let line = await lines.next(); !line.done; line = await lines.next()) {
        const reply = line.value.startsWith("{") && JSON.parse(line.value);
        if (reply.error) throw new Error(`${message}: ${line.value}`);
        if (reply && !reply.event && !reply.QMP) return reply.return ?? reply;
      }
      throw new Error("the daemon hung up");
    };
  }
  throw new Error("the daemon ended");
}

const uriOf = (folder: string, name: string): string => `nbd+unix:///${name}?socket=${join(folder, "nbd.sock")}`;

/** Quicker than making each overlay anew. */
async function copyOverlay(template: string, path: string): Promise<void> {
  await copyFile(template, path);
  await closing(await open(path), (file) => file.sync());
}

async function svdDaemon(ask: Ask, base: Base, folder: string): Promise<Daemon> {
  const template = join(folder, "template");
  await snapshot(base.path, template);
  const call = (request: string, body: object = {}): Promise<Reply> => {
    const json = JSON.stringify(body);
    return ask(`${request} HTTP/1.1\r\nContent-Length: ${Buffer.byteLength(json)}\r\n\r\n${json}`);
  };
  let jobId = 0;
  return {
    async add(name) {
      const image = join(folder, name);
      await copyOverlay(template, image);
      await call("POST /v1/exports", { name, image });
      return uriOf(folder, name);
    },
    remove: (name) => call(`DELETE /v1/exports/${name}`),
    prepareSnapshot: async (name) => () =>
      call("POST /v1/snapshots", { disks: [{ export: name, newTop: join(folder, `${name}-next`) }] }),
    async stream(name) {
      jobId = (await call("POST /v1/jobs", { type: "stream", export: name })).id;
    },
    async streamed() {
      const { state, done } = await call(`GET /v1/jobs/${jobId}`);
      return state === "running" ? done : undefined;
    },
  };
}

async function qemuDaemon(ask: Ask, base: Base, folder: string): Promise<Daemon> {
  const qmp = (execute: string, parameters = {}): Promise<Reply> =>
    ask(`${JSON.stringify({ execute, arguments: parameters })}\n`);
  const template = join(folder, "template");
  await run("qemu-img", ["create", "-u", "-f", "qcow2", "-F", "qcow2", "-b", base.path, template, `${base.size}`]);
  // `backing` takes the place of the name in the header.
  const addOverlay = async (name: string, backing: string | null): Promise<void> => {
    const filename = join(folder, name);
    await copyOverlay(template, filename);
    await qmp("blockdev-add", { driver: "qcow2", "node-name": name, file: { driver: "file", filename }, backing });
  };
  const until = async (query: string): Promise<void> => {
    while ((await qmp(query)).length > 0) await sleep(5);
  };
  const snapshotted = new Set<string>();
  await qmp("qmp_capabilities");
  return {
    async add(name) {
      await addOverlay(name, "base");
      await qmp("block-export-add", { type: "nbd", id: name, "node-name": name, name, writable: true });
      return uriOf(folder, name);
    },
    async remove(name) {
      for (const { device } of await qmp("query-block-jobs")) await qmp("block-job-cancel", { device });
      await until("query-block-jobs");
      await qmp("block-export-del", { id: name, mode: "hard" });
      await until("query-block-exports");
      if (snapshotted.delete(name)) await qmp("blockdev-del", { "node-name": `${name}-next` });
      await qmp("blockdev-del", { "node-name": name });
    },
    // As libvirt does it, which gives a shorter pause than blockdev-snapshot-sync.
    async prepareSnapshot(name) {
      await addOverlay(`${name}-next`, null);
      snapshotted.add(name);
      return () => qmp("blockdev-snapshot", { node: name, overlay: `${name}-next` });
    },
    stream: (name) => qmp("block-stream", { "job-id": "stream", device: name }),
    streamed: async () => (await qmp("query-block-jobs"))[0]?.offset,
  };
}

function commandOf(name: DaemonName, base: Base, nbd: string, control: string): string[] {
  if (name === "svd") return [process.execPath, SVD, "serve", "-r", "-k", nbd, "--control", control, base.path];
  return [
    ...[name, "--blockdev", `driver=qcow2,node-name=base,read-only=on,file.driver=file,file.filename=${base.path}`],
    ...["--nbd-server", `addr.type=unix,addr.path=${nbd}`],
    ...["--chardev", `socket,id=qmp,path=${control},server=on,wait=off`, "--monitor", "chardev=qmp"],
  ];
}

/** Runs `work` while a daemon holds `base` open. Its files go into a folder under `parent` that lasts as long. */
export async function withDaemon<T>(
  name: DaemonName,
  base: Base,
  parent: string,
  work: (daemon: Daemon, rssMb: () => number) => Promise<T>,
): Promise<T> {
  const folder = mkdtempSync(join(parent, "run-"));
  const control = join(folder, "control.sock");
  const command = commandOf(name, base, join(folder, "nbd.sock"), control);
  // QEMU needs a descriptor for each layer.
  const child = spawn("sh", ["-c", 'ulimit -n "$(ulimit -Hn)"; exec "$@"', "sh", ...command], {
    stdio: ["ignore", "ignore", "inherit"],
  });
  const exited = once(child, "exit");
  const rssMb = (): number =>
    Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))?.[1]) * 1024e-6;
  try {
    const ask = await dial(control, () => child.exitCode === null);
    return await work(await (name === "svd" ? svdDaemon : qemuDaemon)(ask, base, folder), rssMb);
  } finally {
    child.kill("SIGKILL");
    await exited;
    rmSync(folder, { recursive: true });
  }
}
