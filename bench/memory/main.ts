// npx tsx bench/memory/main.ts [--only images,machines,large,many] [--full] [--rounds N] [--dir FOLDER]
// The guests in --dir are kept for the next run. Parts that are left out keep their figures in bench/results/memory.json.
import { configure } from "../backup/contenders.js";
import { measureParts, readFlags } from "../invocation.js";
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
import { makeGuests } from "./guests.js";
import { measureImages } from "./images.js";
import { measureMachines } from "./machines.js";
import { measureLarge, measureMany } from "./scale.js";

const PARTS = { images: measureImages, machines: measureMachines, large: measureLarge, many: measureMany };
type Results = { [Part in keyof typeof PARTS]?: Awaited<ReturnType<(typeof PARTS)[Part]>> };

const total = (sizes: Record<string, number>): number => Object.values(sizes).reduce((sum, size) => sum + size);

/** A column for each of `columns`, and a row for each of their keys. */
function tableOf(columns: Record<string, object>): string {
  const cells = Object.values(columns) as Record<string, unknown>[];
  const keys = [...new Set(cells.flatMap(Object.keys))].filter((key) =>
    cells.some((each) => typeof each[key] === "number"),
  );
  const rows = keys.map((key) => [key, ...cells.map((each) => (key in each ? figure(each[key] as number) : ""))]);
  return markdownTable(["", ...Object.keys(columns)], rows);
}

function* tables({ images, machines, large, many }: Results): Generator<string> {
  if (images) {
    const sizes = Object.entries(images.contenders).map(([name, { addedMb }]) => [name, addedMb] as const);
    const columns = [["sparse file", images.sparseMb] as const, ...sizes];
    yield tableOf(Object.fromEntries(columns.map(([name, mb]) => [`${name}, MB`, { ...mb, all: total(mb) }])));
    yield tableOf(images.contenders);
  }
  for (const columns of [machines, large, many && { "peak RSS in MB, by images": many }])
    if (columns) yield tableOf(columns);
}

const flags = readFlags(PARTS);
const measured: Record<string, unknown> = {};
installPackages("restic", "qemu-system-x86", "e2fsprogs", "busybox-static", "python3", "perl", "time");
await run("bash", [fromRoot("scripts/fetch-guest-kernel.sh")]);
await measureParts(flags, async (folder) => {
  configure(folder);
  await makeGuests(folder);
  return async (part) => {
    measured[part] = await PARTS[part](folder, flags.rounds, flags.full);
  };
});

const peers = await Promise.all([run("restic", ["version"]), run("qemu-system-x86_64", ["--version"])]);
const results = {
  ...loadResult<Results>("memory.json"),
  machine: describeMachine(),
  peers: peers.map((text) => /^.*?\d+\.\d+\.\d+/.exec(text)?.[0]),
  ...measured,
};
saveResult("memory.json", results);
console.log([...tables(results)].join("\n\n"));
