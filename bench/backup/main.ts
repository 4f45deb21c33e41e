// npx tsx bench/backup/main.ts [--only speed,tenfold,fleet] [--rounds N] [--dir FOLDER]
// Images in --dir are kept for the next run. Parts that are left out keep their figures in bench/results/backup.json.
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import {
  describeMachine,
  figure,
  fromRoot,
  installPackages,
  loadResult,
  markdownTable,
  run,
  saveResult,
} from "../measure.js";
import { configure } from "./contenders.js";
import { type JobFigures, type Jobs, measureFleet, measureSpeed, measureTenfold } from "./parts.js";

interface Results {
  speed?: Awaited<ReturnType<typeof measureSpeed>>;
  tenfold?: Awaited<ReturnType<typeof measureTenfold>>;
  fleet?: Awaited<ReturnType<typeof measureFleet>>;
}

const PARTS = { speed: measureSpeed, tenfold: measureTenfold, fleet: measureFleet };
const SPEED_ROWS: [string, keyof Jobs, keyof JobFigures][] = [
  ["full backup, s", "full", "seconds"],
  ["full backup, MB stored", "full", "addedMb"],
  ["incremental backup, s", "incremental", "seconds"],
  ["incremental backup, MB stored", "incremental", "addedMb"],
  ["restore, s", "restore", "seconds"],
  ["full backup, peak RSS in MB", "full", "rssMb"],
  ["incremental backup, peak RSS in MB", "incremental", "rssMb"],
  ["restore, peak RSS in MB", "restore", "rssMb"],
];
const FLEET_ROWS = {
  svdBeforeOptimize: "svd, before `optimize`",
  svd: "svd, after `optimize`",
  svdSecondCopy: "of which the popular set's second copy",
  restic: "restic",
  borg: "borg",
  perfect: "perfect deduplication, aligned 4 KiB",
  perfectContentDefined: "perfect deduplication, content-defined cuts",
};

function* tables({ speed, tenfold, fleet }: Results): Generator<string> {
  if (speed) {
    const rows = SPEED_ROWS.map(([label, job, measure]) => {
      const [own, ...peers] = Object.values(speed).map((jobs) => jobs[job][measure]);
      return [label, ...[own, ...peers].map(figure), `${figure(Math.min(...peers) / own)}×`];
    });
    yield markdownTable(["", ...Object.keys(speed), "better peer ÷ svd"], rows);
  }
  if (tenfold) {
    const row = ["on a disk of 40 GiB that holds 6 GB", ...Object.values(tenfold).map(figure)];
    yield markdownTable(["svd's peak RSS in MB", ...Object.keys(tenfold)], [row]);
  }
  if (fleet) {
    const rows = Object.entries(FLEET_ROWS).map(([key, label]) => [label, figure(fleet[key])]);
    yield markdownTable(["ten similar disks", "MB"], rows);
  }
}

const { values: flags } = parseArgs({
  options: { only: { type: "string" }, rounds: { type: "string", default: "3" }, dir: { type: "string" } },
});
const wanted = (flags.only?.split(",") ?? Object.keys(PARTS)) as (keyof typeof PARTS)[];
const rounds = Number(flags.rounds);
if (!wanted.every((name) => Object.hasOwn(PARTS, name)) || !(rounds >= 1)) {
  console.error(`--rounds takes a positive number, and --only some of: ${Object.keys(PARTS).join(", ")}`);
  process.exit(1);
}

installPackages("restic", "borgbackup", "qemu-utils", "e2fsprogs", "time");
process.chdir(fromRoot(""));
await run(process.execPath, ["scripts/build.js"]);
const folder = resolve(flags.dir ?? mkdtempSync(join(tmpdir(), "svd-bench-")));
mkdirSync(folder, { recursive: true });
configure(folder);
const measured: Record<string, unknown> = {};
try {
  for (const name of wanted) {
    console.error(`measuring ${name}`);
    measured[name] = await PARTS[name](folder, rounds);
  }
} finally {
  if (!flags.dir) rmSync(folder, { recursive: true, force: true });
}

const peers = [await run("restic", ["version"]), await run("borg", ["--version"])].map((text) =>
  text.split(/\s/, 2).join(" "),
);
const results = {
  ...loadResult<Results>("backup.json"),
  machine: describeMachine(),
  peers,
  ...(measured.speed ? { rounds } : {}),
  ...measured,
};
saveResult("backup.json", results);
console.log([...tables(results)].join("\n\n"));
