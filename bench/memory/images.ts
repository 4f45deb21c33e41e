// Ten memory files go into one repository, and come out again.
import { mkdirSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { GiB } from "../../format/units.js";
import { type Cost, costOf, sizeOf } from "../backup/contenders.js";
import { alternate, median, primeMemory, run, SVD } from "../measure.js";
import { WORKLOADS } from "./guests.js";

interface Contender {
  name: string;
  init: string[];
  /** Does little but start, and stretch the key. */
  open: string[];
  store(workload: string): string[];
  /** Writes WORKLOAD.mem into `out`. */
  restore(workload: string): string[];
}

export interface SetFigures {
  addedMb: Record<string, number>;
  /** Each is for one command, on average. */
  openSeconds: number;
  storeSeconds: number;
  restoreSeconds: number;
  rssMb: number;
}

/** They run in the folder of the guests. */
function svdContender(name: string, flagsFor: (workload: string) => string[], prefix: string[] = []): Contender {
  const svd = [...prefix, process.execPath, SVD];
  return {
    name,
    init: [...svd, "repo", "init", "repo"],
    open: [...svd, "repo", "list", "repo"],
    store: (each) => [...svd, "backup", "--memory", ...flagsFor(each), "--name", each, `${each}.mem`, "repo"],
    restore: (each) => [...svd, "restore", "repo", each, `out/${each}.mem`],
  };
}

const restic = ["restic", "-r", "repo"];
const CONTENDERS: Contender[] = [
  svdContender("svd", () => []),
  svdContender("svd with regions", (workload) => ["--regions", `${workload}.regions`]),
  {
    name: "restic",
    init: [...restic, "init"],
    open: [...restic, "cat", "config"],
    store: (workload) => [...restic, "backup", "--tag", workload, `${workload}.mem`],
    restore: (workload) => [...restic, "restore", "latest", "--tag", workload, "--target", "out"],
  },
  svdContender("svd without a key", () => [], ["env", "-u", "SVD_KEY"]),
];

const mean = (values: number[]): number => values.reduce((sum, value) => sum + value) / values.length;

async function oneRound(folder: string, contender: Contender): Promise<SetFigures> {
  const [repository, out] = [join(folder, "repo"), join(folder, "out")];
  const cost = (command: string[]) => costOf(["env", "-C", folder, ...command], folder);
  rmSync(repository, { recursive: true, force: true });
  await cost(contender.init);
  const openSeconds = (await cost(contender.open)).seconds;
  const [stores, restores, addedMb] = [[], [], {}] as [Cost[], Cost[], SetFigures["addedMb"]];
  primeMemory(GiB);
  for (const workload of Object.keys(WORKLOADS)) {
    const before = sizeOf(repository);
    stores.push(await cost(contender.store(workload)));
    addedMb[workload] = (sizeOf(repository) - before) / 1e6;
  }
  for (const workload of Object.keys(WORKLOADS)) {
    mkdirSync(out, { recursive: true });
    primeMemory(GiB / 2);
    restores.push(await cost(contender.restore(workload)));
    await run("cmp", [join(out, `${workload}.mem`), join(folder, `${workload}.mem`)]);
    rmSync(out, { recursive: true });
  }
  const [storeSeconds, restoreSeconds] = [stores, restores].map((costs) => mean(costs.map(({ seconds }) => seconds)));
  const rssMb = Math.max(...[...stores, ...restores].map((each) => each.rssMb));
  return { addedMb, openSeconds, storeSeconds, restoreSeconds, rssMb };
}

export async function measureImages(
  folder: string,
  rounds: number,
): Promise<{ sparseMb: Record<string, number>; contenders: Record<string, SetFigures> }> {
  const workloads = Object.keys(WORKLOADS);
  const byWorkload = (of: (workload: string) => number) =>
    Object.fromEntries(workloads.map((each) => [each, of(each)]));
  const contenders: Record<string, SetFigures> = {};
  for (const [{ name }, samples] of await alternate(CONTENDERS, rounds, (each) => oneRound(folder, each))) {
    const middle = (of: (sample: SetFigures) => number): number => median(samples.map(of));
    contenders[name] = {
      addedMb: byWorkload((workload) => middle(({ addedMb }) => addedMb[workload])),
      openSeconds: middle(({ openSeconds }) => openSeconds),
      storeSeconds: middle(({ storeSeconds }) => storeSeconds),
      restoreSeconds: middle(({ restoreSeconds }) => restoreSeconds),
      rssMb: middle(({ rssMb }) => rssMb),
    };
  }
  return { sparseMb: byWorkload((each) => (statSync(join(folder, `${each}.mem`)).blocks * 512) / 1e6), contenders };
}
