// Serves one disk for a long time over NBD and vhost-user, under a light mixed load with live snapshots and merges.
// Every read is compared with a model. Fails on a mismatch, or if the server's memory or descriptors grow.
// Usage: npm run build && npx tsx bench/soak.ts [MINUTES [PACE]]. A pace of 10 does ten times as much in a minute.
import { spawn } from "node:child_process";
import { randomFillSync, randomInt } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Disk } from "../driver/disk.js";
import { connectNbd } from "../driver/nbd/client.js";
import { KiB, MiB, SECTOR_SIZE } from "../format/units.js";
import { ControlClient } from "../tools/control/client.js";
import { figure, fromRoot, markdownTable, median, run, SVD, svd } from "./measure.js";

const MINUTES = Number(process.argv[2] ?? 60);
const PACE = Number(process.argv[3] ?? 1);
const SIZE = 64 * MiB;
const CLIENTS = 4;
/** Clients take turns along the disk in stripes that are not whole clusters, so that they share some. */
const STRIPE_BYTES = 200 * KiB;
const REQUESTS_TOGETHER = 4;
const REST_MS = 80 / PACE;
const SNAPSHOT_MS = 4000 / PACE;
const DEPTH = 10;
const MOST_GROWTH = 1.03;

type Client = Pick<Disk, "read" | "write" | "zero" | "discard" | "flush"> & { close(): Promise<void> | void };

interface Sample {
  /** Not of files. */
  anonymousMb: number;
  rssMb: number;
  descriptors: number;
}

// By its path, since the tests are not type-checked.
const { VhostGuest } = await import(fromRoot("test/support/vhost-user.ts"));

const folder = mkdtempSync(join(tmpdir(), "svd-soak-"));
const at = (name: string): string => join(folder, name);
const layerPath = (number: number): string => at(`${number}.qcow2`);
const model = Buffer.alloc(SIZE);
const counts = { requests: 0, connections: 0, snapshots: 0, merges: 0 };
// By ticks, so that time for which the run is suspended does not count.
let seconds = 0;
setInterval(() => seconds++, 1000).unref();
const running = (): boolean => seconds < MINUTES * 60;

/** A server hangs up on a client that stalls in its greeting, as it seems to if the run is suspended just then. */
async function despiteSuspension<T>(attempt: () => Promise<T>): Promise<T> {
  const [startedAt, startTick] = [performance.now(), seconds];
  try {
    return await attempt();
  } catch (error) {
    const suspendedSeconds = (performance.now() - startedAt) / 1000 - (seconds - startTick);
    if (suspendedSeconds < 5) throw error;
    return despiteSuspension(attempt);
  }
}

async function request(disk: Client, stripe: number, unit: number): Promise<void> {
  const length = unit * (1 + randomInt((randomInt(8) === 0 ? STRIPE_BYTES : 8 * KiB) / unit));
  const offset = stripe * STRIPE_BYTES + unit * randomInt((STRIPE_BYTES - length) / unit + 1);
  const expected = model.subarray(offset, offset + length);
  const dice = randomInt(100);
  counts.requests++;
  if (dice < 40) return disk.write(offset, randomFillSync(expected));
  if (dice < 45) return disk.zero(offset, expected.fill(0).length);
  if (dice < 47) return disk.flush();
  const discards = dice < 52;
  if (discards) await disk.discard(offset, length);
  const actual = Buffer.alloc(length);
  await disk.read(offset, actual);
  if (actual.equals(expected)) return;
  if (discards && actual.every((byte, i) => byte === 0 || byte === expected[i])) actual.copy(expected);
  else throw new Error(`mismatch in the ${length} bytes at ${offset}`);
}

async function client(connect: () => Promise<Client>, unit: number, number: number): Promise<void> {
  const ownStripe = (): number => randomInt(Math.floor(SIZE / STRIPE_BYTES / CLIENTS)) * CLIENTS + number;
  while (running()) {
    const disk = await despiteSuspension(connect);
    counts.connections++;
    for (let rounds = randomInt(100); rounds > 0; rounds--) {
      const stripes = new Set(Array.from({ length: REQUESTS_TOGETHER }, ownStripe));
      await Promise.all([...stripes].map((stripe) => request(disk, stripe, unit)));
      await sleep(REST_MS);
    }
    await disk.close();
  }
}

/** Takes snapshots, and after each merges one layer away, so that the depth stays the same. Returns the layers. */
async function operator(control: ControlClient, onTurn: () => void): Promise<string[]> {
  const layers = [layerPath(0)];
  while (running()) {
    await sleep(SNAPSHOT_MS);
    onTurn();
    layers.push(layerPath(++counts.snapshots));
    await despiteSuspension(() => control.snapshot([{ export: "", newTop: layerPath(counts.snapshots) }]));
    if (layers.length <= DEPTH) continue;
    const type = (["drop", "stream", "commit"] as const)[counts.merges++ % 3];
    const position = { drop: 1 + randomInt(DEPTH - 1), stream: DEPTH - 1, commit: DEPTH }[type];
    const which = type === "drop" ? { layer: layers[position] } : { base: layers[position - 1] };
    let job = await despiteSuspension(() => control.startJob({ export: "", type, ...which }));
    while (job.state === "running") job = await despiteSuspension(() => control.job(job.id, 1));
    if (job.state !== "completed") throw new Error(`a ${type} failed: ${job.error?.message}`);
    rmSync(layers.splice(position, 1)[0]);
  }
  return layers;
}

function sampleOf(pid: number): Sample {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  const mb = (key: string): number => (Number(new RegExp(`${key}:\\s*(\\d+)`).exec(status)?.[1]) * KiB) / 1e6;
  return { rssMb: mb("VmRSS"), anonymousMb: mb("RssAnon"), descriptors: readdirSync(`/proc/${pid}/fd`).length };
}

/** The first quarter is for warming up. */
function report(samples: Sample[]): void {
  const quarters = [0, 1, 2, 3].map((i) => samples.slice((i * samples.length) / 4, ((i + 1) * samples.length) / 4));
  const medians = (key: keyof Sample): number[] => quarters.map((each) => median(each.map((sample) => sample[key])));
  const [memory, descriptors] = [medians("rssMb"), medians("descriptors")];
  const rows = quarters.map((_, i) => [
    `${i + 1}`,
    figure(memory[i]),
    figure(medians("anonymousMb")[i]),
    figure(descriptors[i]),
  ]);
  console.log(counts);
  console.log(markdownTable(["quarter", "median memory, MB", "of which anonymous", "median descriptors"], rows));
  if (memory[3] > memory[1] * MOST_GROWTH) throw new Error("the server's memory grew");
  if (descriptors[3] > descriptors[1] + 1) throw new Error("the server's descriptors grew");
}

await svd("create", "-f", "qcow2", layerPath(0), `${SIZE}`);
const flags = ["--socket", at("nbd.sock"), "--vhost-user", at("vhost.sock"), "--control", at("control.sock")];
const server = spawn(process.execPath, [SVD, "serve", ...flags, layerPath(0)], {
  stdio: ["ignore", "pipe", "inherit"],
});
try {
  const uri = String(await once(server.stdout, "data")).split("\n")[0];
  const samples: Sample[] = [];
  const [layers] = await Promise.all([
    operator(new ControlClient(at("control.sock")), () => samples.push(sampleOf(server.pid as number))),
    client(() => VhostGuest.attach(at("vhost.sock"), { ramBytes: 2 * MiB }), SECTOR_SIZE, 0),
    ...Array.from({ length: CLIENTS - 1 }, (_, i) => client(() => connectNbd(uri, { timeoutMs: 3_600_000 }), 1, i + 1)),
  ]);
  server.kill();
  await once(server, "exit");
  writeFileSync(at("model.raw"), model);
  await run("qemu-img", ["compare", "-F", "raw", layers[layers.length - 1], at("model.raw")]);
  for (const layer of layers) await run("qemu-img", ["check", layer]);
  report(samples);
} finally {
  server.kill("SIGKILL");
  rmSync(folder, { recursive: true });
}
