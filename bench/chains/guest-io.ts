// Guest I/O as a guest's driver makes it, over vhost-user, beside QEMU opening the file itself.
import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { GiB, KiB, MiB } from "../../format/units.js";
import { alternate, median, peakRssMb, primeMemory, run, SVD, svd } from "../measure.js";
import { driveRing, type Load } from "../ring-driver.js";
import { freshTop, whileRunning } from "./contenders.js";
import { evict, type Images, warm } from "./images.js";
import { record, type Session } from "./results.js";

export const SVD_VHOST = "svd, vhost-user";
export const DAEMON = "qemu-storage-daemon";
export const QEMU_FILE = "QEMU on the file";
const SVD_THREADS = "svd, --aio=threads";
const SVD_EMPTY = "svd, an empty disk";

export const GUEST_RSS = "vhost-user: peak RSS, less the guest's pages";
export const GUEST_IDLE = "vhost-user: CPU with an idle guest";
const IDLE_SECONDS = 2;
const WARM_UP_SECONDS = 1.5;

interface GuestWorkload {
  name: string;
  load: Load;
  cache: "warm" | "cold" | "direct";
}

interface Contender {
  subject: string;
  depth: number;
  /** QEMU's. Each is measured, and the best counts. */
  aio?: string;
}

const RANDOM = { requestBytes: 4 * KiB, queueDepth: 32 };
const SEQUENTIAL = { requestBytes: MiB, queueDepth: 8, sequential: true };

export const GUEST_WORKLOADS = {
  guestRead32: { name: "4 KiB random reads, 32 in flight", load: RANDOM, cache: "warm" },
  guestRead1: { name: "4 KiB random reads, 1 in flight", load: { ...RANDOM, queueDepth: 1 }, cache: "warm" },
  guestSequential: { name: "1 MiB sequential reads", load: SEQUENTIAL, cache: "warm" },
  guestScattered: {
    name: "1 MiB sequential reads into 16 KiB buffers",
    load: { ...SEQUENTIAL, pieceBytes: 16 * KiB },
    cache: "warm",
  },
  guestMixed: { name: "70/30 on a fresh snapshot", load: { ...RANDOM, writeShare: 0.3 }, cache: "warm" },
  guestCold: { name: "4 KiB random reads, cold page cache", load: RANDOM, cache: "cold" },
  guestDirect: { name: "4 KiB random reads, direct I/O", load: RANDOM, cache: "direct" },
} satisfies Record<string, GuestWorkload>;

function contendersFor(workload: GuestWorkload): Contender[] {
  const at = (subject: string, ...depths: number[]): Contender[] => depths.map((depth) => ({ subject, depth }));
  const settings = workload.cache === "direct" ? ["native", "io_uring"] : ["threads", "io_uring"];
  const daemons = settings.map((aio) => ({ subject: DAEMON, depth: 1, aio }));
  if (workload === GUEST_WORKLOADS.guestRead32) {
    const others = [...at(QEMU_FILE, 1, 10, 50, 1000), ...at(SVD_THREADS, 1000), ...at(SVD_EMPTY, 1)];
    return [...at(SVD_VHOST, 1, 10, 50, 1000, 10_000), ...daemons, ...others];
  }
  return [
    ...at(SVD_VHOST, 1000),
    ...daemons,
    ...(workload.cache === "warm" ? at(SVD_VHOST, 1) : at(SVD_THREADS, 1000)),
  ];
}

function commandOf(
  { subject, aio }: Contender,
  { load, cache }: GuestWorkload,
  image: string,
  socket: string,
): string[] {
  const writable = load.writeShare !== undefined;
  if (subject !== DAEMON) {
    const flags = [
      writable ? [] : "-r",
      cache === "direct" ? "-n" : [],
      subject === SVD_THREADS ? "--aio=threads" : [],
    ];
    return [process.execPath, SVD, "serve", "--vhost-user", socket, ...flags.flat(), image];
  }
  const file = { driver: "file", filename: image, aio };
  const node = {
    driver: "qcow2",
    "node-name": "disk",
    "read-only": !writable,
    cache: { direct: cache === "direct" },
    file,
  };
  const addr = { type: "unix", path: socket };
  const exported = { type: "vhost-user-blk", id: "disk", "node-name": "disk", iothread: "io", writable, addr };
  return [
    DAEMON,
    "--object",
    "iothread,id=io",
    "--blockdev",
    JSON.stringify(node),
    "--export",
    JSON.stringify(exported),
  ];
}

/** Over all threads, in seconds. */
function cpuTime(pid: number): number {
  const nanoseconds = (task: string): number =>
    Number.parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, "utf8"), 10);
  return readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + nanoseconds(task), 0) / 1e9;
}

interface Sample {
  rate: number;
  rssMb?: number;
  idlePercent?: number;
}

/** The requests a second that a server gives. With `watchIdle`, the guest then stays attached and does nothing. */
export async function driveServer(
  session: Session,
  contender: Contender,
  workload: GuestWorkload,
  image: string,
  watchIdle = false,
): Promise<Sample> {
  const socket = join(session.folder, "vhost.sock");
  rmSync(socket, { force: true });
  return whileRunning(commandOf(contender, workload, image, socket), async (pid, checkAlive) => {
    for (; !existsSync(socket); checkAlive()) await sleep(20);
    await sleep(20);
    const sample: Sample = { rate: 0 };
    const afterwards = (): void => {
      const guestKib = Number(/RssShmem:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]);
      sample.rssMb = peakRssMb(pid) - (guestKib * KiB) / 1e6;
      if (!watchIdle) return;
      const before = cpuTime(pid);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, IDLE_SECONDS * 1000);
      sample.idlePercent = (100 * (cpuTime(pid) - before)) / IDLE_SECONDS;
    };
    // A server runs for days, so its start is left out. Only reads, which leave a fresh snapshot fresh.
    driveRing(socket, { ...workload.load, writeShare: 0 }, WARM_UP_SECONDS);
    if (workload.cache === "cold") evict(image);
    if (workload.cache === "cold" || workload.load.writeShare) primeMemory(2 * GiB);
    await sleep(20);
    sample.rate = driveRing(socket, workload.load, session.seconds, afterwards);
    return sample;
  });
}

/** `qemu-img bench` has no random reads. This stride visits every cluster before it comes back to one. */
async function benchQemuImg(image: string, depth: number): Promise<Sample> {
  const count = depth >= 1000 ? 32 : Math.round(400_000 / (1 + depth / 6));
  const flags = ["-f", "qcow2", "-i", "io_uring", "-d", "32", "-s", "4096", "-S", "1052672", "-c", String(count)];
  const output = await run("sh", ["-c", 'ulimit -n "$(ulimit -Hn)"; exec qemu-img bench "$@"', "sh", ...flags, image]);
  return { rate: count / Number(/completed in ([\d.]+)/.exec(output)?.[1]) };
}

async function sample(
  session: Session,
  images: Images,
  workload: GuestWorkload,
  contender: Contender,
): Promise<Sample> {
  const { subject, depth } = contender;
  let image = await images.chain(depth);
  if (subject === SVD_EMPTY) {
    image = join(session.folder, "top");
    await svd("create", "-f", "qcow2", image, "2G");
  } else if (workload.cache === "warm") warm(image);
  else evict(image);
  if (subject === QEMU_FILE) return benchQemuImg(image, depth);
  if (workload.load.writeShare) {
    image = await freshTop({ server: subject === DAEMON ? "qemu-nbd" : "svd", depth }, image, session.folder);
  }
  const watchIdle = workload === GUEST_WORKLOADS.guestRead32 && subject === SVD_VHOST && depth === 1000;
  return driveServer(session, contender, workload, image, watchIdle);
}

export async function measureGuestWorkload(session: Session, images: Images, workload: GuestWorkload): Promise<void> {
  const contenders = contendersFor(workload);
  for (const { depth } of contenders) await images.chain(depth);
  const samples = await alternate(contenders, session.rounds, (each) => sample(session, images, workload, each));
  const rateOf = (contender: Contender): number => median((samples.get(contender) ?? []).map(({ rate }) => rate));
  const bestDaemon = contenders.filter(({ subject }) => subject === DAEMON).sort((a, b) => rateOf(b) - rateOf(a))[0];
  for (const [contender, runs] of samples) {
    const { subject, depth, aio } = contender;
    if (subject === DAEMON && contender !== bestDaemon) continue;
    const save = (measure: string, unit: string, key: keyof Sample): void => {
      const values = runs.flatMap((each) => each[key] ?? []);
      if (values.length > 0) record(session, { measure, unit, subject, depth, settings: aio && `aio=${aio}` }, values);
    };
    // Sequential requests have 1 MiB each.
    save(workload.name, workload.load.sequential ? "MiB/s" : "IOPS", "rate");
    if (workload !== GUEST_WORKLOADS.guestRead32 || ![SVD_VHOST, DAEMON].includes(subject)) continue;
    save(GUEST_RSS, "MB", "rssMb");
    save(GUEST_IDLE, "%", "idlePercent");
  }
}
