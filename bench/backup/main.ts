// npx tsx bench/backup/main.ts [--only speed,tenfold,fleet] [--rounds N] [--dir FOLDER]
// Images in --dir are kept for the next run. Parts that are left out keep their figures in bench/results/backup.json.
import { measureParts, readFlags } from "../invocation.js";
import { describeMachine, figure, installPackages, loadResult, markdownTable, run, saveResult } from "../measure.js";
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
  ["incremental after a prune, s", "afterPrune", "seconds"],
  ["restore, s", "restore", "seconds"],
  ["full backup, peak RSS in MB", "full", "rssMb"],
  ["incremental backup, peak RSS in MB", "incremental", "rssMb"],
  ["incremental after a prune, peak RSS in MB", "afterPrune", "rssMb"],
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
    const rows = Object.entries(tenfold).map(([disk, peaks]) => [disk, ...Object.values(peaks).map(figure)]);
    yield markdownTable(["svd's peak RSS in MB", "full", "incremental", "after a prune", "restore"], rows);
  }
  if (fleet) {
    const rows = Object.entries(FLEET_ROWS).map(([key, label]) => [label, figure(fleet[key])]);
    yield markdownTable(["ten similar disks", "MB"], rows);
  }
}

const flags = readFlags(PARTS);
const { rounds } = flags;
const measured: Record<string, unknown> = {};
installPackages("restic", "borgbackup", "qemu-utils", "e2fsprogs", "time");
await measureParts(flags, async (folder) => {
  configure(folder);
  return async (part) => {
    measured[part] = await PARTS[part](folder, rounds);
  };
});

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
