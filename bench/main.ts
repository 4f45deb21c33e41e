// npm run bench -- [--full] [--only PART,…] [--rounds N] [--seconds N] [--dir FOLDER]
// Images in --dir are kept for the next run. Only a run of every part writes bench/results/.
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { Images } from "./chains/images.js";
import { measureBoot, measureConvert, measureGrowth, measureSnapshots } from "./chains/operations.js";
import { plot } from "./chains/plot.js";
import { report } from "./chains/report.js";
import type { Session } from "./chains/results.js";
import { FIRST_BYTE, measureCacheSizes, measureWorkload, RSS, WORKLOADS } from "./chains/workloads.js";
import { describeMachine, fromRoot, installPackages, run, saveResult } from "./measure.js";

type Part = (session: Session, images: Images) => Promise<void>;

const PARTS: Record<string, Part> = {
  snapshot: measureSnapshots,
  cache: measureCacheSizes,
  convert: measureConvert,
  growth: measureGrowth,
  boot: measureBoot,
};
for (const [name, workload] of Object.entries(WORKLOADS)) {
  PARTS[name] = (session, images) => measureWorkload(session, images, workload);
}

const { values: flags } = parseArgs({
  options: {
    full: { type: "boolean", default: false },
    only: { type: "string" },
    rounds: { type: "string", default: "3" },
    seconds: { type: "string", default: "1.5" },
    dir: { type: "string" },
  },
});
const wanted = flags.only?.split(",") ?? Object.keys(PARTS);
const [rounds, seconds] = [Number(flags.rounds), Number(flags.seconds)];
if (!wanted.every((name) => Object.hasOwn(PARTS, name)) || !(rounds >= 1 && seconds > 0)) {
  console.error(`--rounds and --seconds take positive numbers, and --only some of: ${Object.keys(PARTS).join(", ")}`);
  process.exit(1);
}

installPackages("qemu-utils", "qemu-system-x86", "nbdkit", "fio", "e2fsprogs", "busybox-static", "time");
await run("bash", [fromRoot("scripts/fetch-guest-kernel.sh")]);
const folder = resolve(flags.dir ?? mkdtempSync(join(tmpdir(), "svd-bench-")));
mkdirSync(folder, { recursive: true });
const session: Session = { folder, rounds, seconds, full: flags.full, results: [] };
try {
  for (const name of wanted) {
    console.error(`measuring ${name}`);
    await PARTS[name](session, new Images(folder));
  }
} finally {
  if (!flags.dir) rmSync(folder, { recursive: true, force: true });
}

const { results, full } = session;
console.log(report(results));
if (!flags.only) {
  const peers = await Promise.all(
    ["qemu-nbd", "nbdkit", "fio"].map(async (peer) => (await run(peer, ["--version"])).split("\n")[0]),
  );
  saveResult("chains.json", { machine: describeMachine(), peers, full, rounds, seconds, results });
  saveResult("random-reads.svg", plot(results, WORKLOADS.read32.name));
  saveResult("memory.svg", plot(results, RSS));
  saveResult("first-byte.svg", plot(results, FIRST_BYTE));
}
