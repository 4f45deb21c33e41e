// npx tsx bench/commands/main.ts [--only PART,…] [--rounds N] [--dir FOLDER]
// Times svd's commands beside qemu-img's. Parts that are left out keep their figures in bench/results/commands.json.
import { rmSync, statSync } from "node:fs";
import { GiB } from "../../format/units.js";
import { measureParts, readFlags } from "../invocation.js";
import {
  describeMachine,
  figure,
  loadResult,
  markdownTable,
  primeMemory,
  run,
  type Spread,
  SVD,
  saveResult,
  seconds,
  spreadOf,
} from "../measure.js";
import { CASES, type Case, type Contender, OUTPUT } from "./cases.js";
import { prepareImages } from "./images.js";

/** A row gets no further round once it has taken this long. */
const BUDGET_SECONDS = 9;

interface Timing extends Spread {
  command: string;
  runs: number;
  /** The times are lower bounds. */
  stopped: boolean;
  outputBytes?: number;
}

interface Row {
  title: string;
  svd: Timing;
  peer: Timing;
}

async function runOnce({ program, args, before }: Contender, limitSeconds?: number): Promise<number> {
  rmSync(OUTPUT, { force: true });
  await before?.();
  primeMemory(2 * GiB);
  const [file, words] = program === "svd" ? [process.execPath, [SVD, ...args]] : [program, args];
  return seconds(() =>
    run(file, words, limitSeconds).catch((error) => {
      if (!error.killed || limitSeconds === undefined) throw error;
    }),
  );
}

async function measureCase({ title, ours, peers, patience, verify }: Case, rounds: number): Promise<Row> {
  const contenders = [ours, ...peers];
  const records = contenders.map(() => ({ samples: [] as number[], stopped: false, outputBytes: 0 }));
  const spent = (): number => records.flatMap(({ samples }) => samples).reduce((sum, time) => sum + time, 0);
  for (let round = 0; round < rounds && spent() < BUDGET_SECONDS; round++) {
    for (const i of round % 2 === 0 ? contenders.keys() : [...contenders.keys()].reverse()) {
      const record = records[i];
      const limit = patience && i > 0 ? Math.ceil(patience * records[0].samples[0]) : undefined;
      const time = await runOnce(contenders[i], limit);
      record.samples.push(time);
      record.stopped ||= limit !== undefined && time >= limit;
      record.outputBytes = statSync(OUTPUT, { throwIfNoEntry: false })?.size ?? 0;
      if (i === 0 && round === 0) await verify?.();
    }
  }
  const [svd, ...others] = records.map(({ samples, stopped, outputBytes }, i) => ({
    command: [contenders[i].program, ...contenders[i].args].join(" "),
    ...spreadOf(samples),
    runs: samples.length,
    stopped,
    outputBytes: ours.args.includes("-c") ? outputBytes : undefined,
  }));
  return { title, svd, peer: others.toSorted((a, b) => a.median - b.median)[0] };
}

function cellsOf({ title, svd, peer }: Row): string[] {
  const time = ({ median, stopped }: Timing): string => `${stopped ? "over " : ""}${figure(median)}`;
  const size = svd.outputBytes && peer.outputBytes ? `, size ${(svd.outputBytes / peer.outputBytes).toFixed(3)}×` : "";
  return [title, time(svd), time(peer), `${peer.stopped ? "under " : ""}${figure(svd.median / peer.median)}×${size}`];
}

const flags = readFlags(CASES, 5);
const results = new Map(loadResult<{ rows: Row[] }>("commands.json")?.rows.map((row) => [row.title, row]));
await measureParts(flags, async (folder) => {
  await prepareImages(folder);
  return async (part) => {
    results.set(CASES[part].title, await measureCase(CASES[part], flags.rounds));
    rmSync(OUTPUT, { force: true });
  };
});

const rows = Object.values(CASES).flatMap(({ title }) => results.get(title) ?? []);
saveResult("commands.json", { machine: describeMachine(), rows });
console.log(markdownTable(["command", "svd, s", "peer, s", "svd ÷ peer"], rows.map(cellsOf)));
