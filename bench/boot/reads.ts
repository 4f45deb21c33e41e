// Reads through fio: from memory, from the shared cache, and from replicas.
import { startRedis } from "../../test/support/redis.js";
import { fio } from "../fio.js";
import { alternate, figure, fromRoot, median, run, svd } from "../measure.js";
import { LINK, NBD_URI, type Row, type Setting, whileRunning, whileServing } from "./setting.js";
import { startSlowStore } from "./slow-store.js";

/** With this, all but the last 32 MiB that were read come from the tier below. */
const NO_MEMORY = ["--memory-cache-size", "0"];

const randomReads = (size: string, inFlight: number): string[] => [
  ...["rw=randread", "norandommap", "randrepeat=0"],
  ...[`bs=${size}`, `iodepth=${inFlight}`],
];
const readThrough = (uri: string): Promise<string> => run("nbdcopy", ["--connections=1", uri, "null:"]);

async function medians<T>(items: T[], rounds: number, measure: (item: T) => Promise<number>): Promise<number[]> {
  return [...(await alternate(items, rounds, measure)).values()].map(median);
}

export async function measureWarmReads(setting: Setting): Promise<Row[]> {
  const { at, rounds, seconds } = setting;
  const store = await startSlowStore(at("repo"), LINK);
  await svd("create", "-f", "qcow2", "-b", at("data.qcow2"), "-F", "qcow2", at("local.qcow2"));
  const localSetting = { ...setting, at: (name: string) => at(`local-${name}`) };
  const compare = async (uris: string[]): Promise<Row[]> => {
    // Memory keeps only what has been used twice.
    for (const uri of [...uris, ...uris]) await readThrough(uri);
    const rows: Row[] = [];
    for (const inFlight of [1, 32]) {
      const iops = async (uri: string): Promise<number> => (await fio(uri, randomReads("4k", inFlight), seconds)).iops;
      const [ours, baseline] = await medians(uris, rounds, iops);
      rows.push({
        measure: `warm 4 KiB random reads, ${inFlight} in flight`,
        ours: `${figure(ours)} IOPS`,
        baseline: `local chain: ${figure(baseline)} IOPS`,
        result: `${figure(ours / baseline)}×`,
      });
    }
    return rows;
  };
  return whileServing(localSetting, [at("local.qcow2")], (local) =>
    whileServing(setting, ["--repo", store.location, "--overlay", at("overlay.qcow2"), "data"], (remote) =>
      compare([remote, local]),
    ),
  ).finally(store.stop);
}

export async function measureFrozenNode(setting: Setting): Promise<Row[]> {
  const store = await startSlowStore(setting.at("repo"), LINK);
  const nodes = await Promise.all(Array.from({ length: 5 }, () => startRedis()));
  const args = ["--repo", store.location, "--shared-cache", nodes.map(({ url }) => url).join(), ...NO_MEMORY, "data"];
  try {
    await whileServing(setting, args, readThrough);
    const chunksBefore = store.sent.chunks;
    const [frozen, healthy] = await medians([true, false], setting.rounds, (freeze) =>
      whileServing(setting, args, async (uri) => {
        await fio(uri, randomReads("4k", 1), 1);
        // Just before the run, so that it covers the time until the node is found out, and the time after.
        if (freeze) nodes[0].freeze();
        const { p99Microseconds } = await fio(uri, randomReads("4k", 1), 2 * setting.seconds).finally(nodes[0].thaw);
        return p99Microseconds / 1000;
      }),
    );
    return [
      {
        measure: "p99 of reads from the shared cache, one of five nodes frozen",
        ours: `${figure(frozen)} ms, ${store.sent.chunks - chunksBefore} chunks from the store`,
        baseline: `none frozen: ${figure(healthy)} ms`,
        result: `${figure(frozen / healthy)}×`,
      },
    ];
  } finally {
    store.stop();
    await Promise.all(nodes.map((node) => node.stop()));
  }
}

export async function measureReplicas(setting: Setting): Promise<Row[]> {
  const slow = { latencyMs: 10 * LINK.latencyMs, bytesPerSecond: LINK.bytesPerSecond / 10 };
  const stores = await Promise.all([LINK, LINK, slow].map((link) => startSlowStore(setting.at("repo"), link)));
  const [first, ...others] = stores.map(({ location }) => location);
  const throughput = async (uri: string): Promise<number> =>
    (await fio(uri, randomReads("512k", 16), 2 * setting.seconds)).mibPerSecond;
  const weighted = (): Promise<number> => {
    const replicas = others.flatMap((location) => ["--replica", location]);
    return whileServing(setting, ["--repo", first, ...replicas, ...NO_MEMORY, "data"], throughput);
  };
  const even = (): Promise<number> => {
    const server = [process.execPath, "--import=tsx", fromRoot("bench/boot/even-spread.ts")];
    return whileRunning([...server, setting.at("disk.sock"), first, ...others], NBD_URI, throughput);
  };
  const [ours, baseline] = await medians([weighted, even], setting.rounds, (measure) => measure()).finally(() => {
    for (const store of stores) store.stop();
  });
  return [
    {
      measure: "cold reads from three replicas, one ten times slower",
      ours: `${figure(ours)} MiB/s`,
      baseline: `even spread: ${figure(baseline)} MiB/s`,
      result: `${figure(ours / baseline)}×`,
    },
  ];
}
