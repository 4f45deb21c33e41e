// I/O over NBD, through fio's nbd engine on a Unix socket.
import { GiB, MiB } from "../../format/units.js";
import { fio } from "../fio.js";
import { alternate, median, primeMemory } from "../measure.js";
import { type Contender, freshTop, imageOf, OutOfTime, QEMU_SETTINGS, serving } from "./contenders.js";
import { evict, type Images, warm } from "./images.js";
import { record, type Session } from "./results.js";

interface Workload {
  name: string;
  job: string[];
  sequential?: boolean;
  writes?: boolean;
  cold?: boolean;
}

const RANDOM = ["bs=4k", "norandommap", "randrepeat=0"];
const SEQUENTIAL = ["bs=1M", "iodepth=8"];

export const WORKLOADS = {
  read32: { name: "NBD: 4 KiB random reads, 32 in flight", job: [...RANDOM, "rw=randread", "iodepth=32"] },
  read1: { name: "NBD: 4 KiB random reads, 1 in flight", job: [...RANDOM, "rw=randread", "iodepth=1"] },
  sequentialRead: { name: "NBD: sequential read", job: [...SEQUENTIAL, "rw=read"], sequential: true },
  mixed: {
    name: "NBD: 70/30 on a fresh snapshot",
    job: [...RANDOM, "rw=randrw", "rwmixread=70", "iodepth=32"],
    writes: true,
  },
  flushed: {
    name: "NBD: 4 KiB writes, a flush after every 32",
    job: [...RANDOM, "rw=randwrite", "iodepth=32", "fsync=32"],
    writes: true,
  },
  sequentialWrite: { name: "NBD: sequential write", job: [...SEQUENTIAL, "rw=write"], sequential: true, writes: true },
  // Last, since it empties the page cache.
  cold: {
    name: "NBD: 4 KiB random reads, cold page cache",
    job: [...RANDOM, "rw=randread", "iodepth=32"],
    cold: true,
  },
} satisfies Record<string, Workload>;

export const RSS = "peak RSS under random reads";
export const FIRST_BYTE = "start to first byte";
const CACHE_SWEEP = "random reads on a 50 GiB disk, by cache size";
const LARGE_RSS = "peak RSS under random reads, 50 GiB disk";
export const LARGE_DISK = { size: 50 * GiB, fill: 0.02 };
const DEPTHS = [1, 50, 500, 1000];

interface Sample {
  rate: number;
  p99Microseconds: number;
  rssMb: number;
  firstByteSeconds: number;
}

async function sample(
  session: Session,
  workload: Workload,
  contender: Contender,
  base: string,
  seconds: number,
): Promise<Sample> {
  const { folder } = session;
  if (!workload.cold) warm(base);
  const image = workload.writes ? await freshTop(contender, base, folder) : base;
  if (workload.cold) evict(base);
  if (workload.cold || workload.writes) primeMemory(2 * GiB);
  try {
    return await serving(contender, image, { folder, writable: workload.writes }, async (server) => {
      // A ramp would warm the cold cache, and use up the fresh snapshot.
      const ramp = workload.cold || workload.writes ? [] : ["ramp_time=300ms"];
      const { iops, mibPerSecond, p99Microseconds } = await fio(server.uri, [...workload.job, ...ramp], seconds);
      const rate = workload.sequential ? mibPerSecond : iops;
      return { rate, p99Microseconds, rssMb: server.peakRssMb(), firstByteSeconds: server.firstByteSeconds };
    });
  } catch (error) {
    if (!(error instanceof OutOfTime || (error as { killed?: boolean }).killed)) throw error;
    return { rate: Number.NaN, p99Microseconds: Number.NaN, rssMb: Number.NaN, firstByteSeconds: Number.NaN };
  }
}

function contendersFor(workload: Workload, session: Session): Contender[] {
  const at = (server: Contender["server"], depths: number[]): Contender[] => depths.map((depth) => ({ server, depth }));
  const ceiling = at("nbdkit, raw", [1]);
  if (session.full || workload === WORKLOADS.read32) {
    return [
      ...at("svd", [...DEPTHS, 10_000]),
      ...at("svd, no index", DEPTHS.slice(1)),
      ...at("qemu-nbd", DEPTHS),
      ...ceiling,
    ];
  }
  return [...at("svd", [1, 1000]), ...at("qemu-nbd", [1]), ...(workload.writes ? [] : ceiling)];
}

/** The two settings that do best on the flat image in a short trial. Both are then measured, and the better counts. */
async function bestQemuSettings(session: Session, workload: Workload, flat: string): Promise<string[][]> {
  const trial = async (flags: string[]): Promise<number> =>
    (await sample(session, workload, { server: "qemu-nbd", depth: 1, flags }, flat, 0.5)).rate;
  const rates = [...(await alternate(QEMU_SETTINGS, 1, trial))];
  return rates
    .sort(([, [a]], [, [b]]) => b - a)
    .slice(0, 2)
    .map(([flags]) => flags);
}

export async function measureWorkload(session: Session, images: Images, workload: Workload): Promise<void> {
  const settings = await bestQemuSettings(session, workload, await images.chain(1));
  const contenders = contendersFor(workload, session).flatMap((contender): Contender[] =>
    contender.server === "qemu-nbd"
      ? settings.slice(0, contender.depth === 1 ? 2 : 1).map((flags) => ({ ...contender, flags }))
      : [contender],
  );
  for (const contender of contenders) await imageOf(contender, images);
  const samples = await alternate(contenders, session.rounds, async (contender) =>
    sample(session, workload, contender, await imageOf(contender, images), session.seconds),
  );

  const rateOf = (contender: Contender): number => median((samples.get(contender) ?? []).map(({ rate }) => rate));
  for (const [contender, runs] of samples) {
    const { server, depth, flags } = contender;
    if (
      contenders.some((other) => other.server === server && other.depth === depth && rateOf(other) > rateOf(contender))
    )
      continue;
    const save = (measure: string, unit: string, key: keyof Sample): void =>
      record(
        session,
        { measure, unit, subject: server, depth, settings: flags?.join(" ") },
        runs.map((each) => each[key]),
      );
    save(workload.name, workload.sequential ? "MiB/s" : "IOPS", "rate");
    if (workload === WORKLOADS.read32 || workload === WORKLOADS.read1)
      save(`${workload.name}: p99`, "µs", "p99Microseconds");
    if (workload !== WORKLOADS.read32) continue;
    save(RSS, "MB", "rssMb");
    save(FIRST_BYTE, "s", "firstByteSeconds");
  }
}

/** On a 50 GiB disk, whose tables are larger than the small budgets. */
export async function measureCacheSizes(session: Session, images: Images): Promise<void> {
  const [deep, flat] = [await images.chain(1000, LARGE_DISK), await images.chain(1, LARGE_DISK)];
  const cases = [...[1, 2, 4, 8, 32].map((mib) => ({ mib, depth: 1000 })), { mib: 32, depth: 1 }];
  const samples = await alternate(cases, session.rounds, ({ mib, depth }) => {
    const contender = { server: "svd", depth, flags: ["--cache-size", String(mib * MiB)] } as const;
    return sample(session, WORKLOADS.read32, contender, depth === 1 ? flat : deep, session.seconds);
  });
  for (const [{ mib, depth }, runs] of samples) {
    const about = { measure: CACHE_SWEEP, unit: "IOPS", subject: `svd, ${mib} MiB`, depth };
    record(
      session,
      about,
      runs.map(({ rate }) => rate),
    );
    if (mib === 32)
      record(
        session,
        { measure: LARGE_RSS, unit: "MB", subject: "svd", depth },
        runs.map(({ rssMb }) => rssMb),
      );
  }
}
