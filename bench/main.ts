// npm run bench -- [--full] [--only PART,…] [--rounds N] [--seconds N] [--dir FOLDER]
// Images in --dir are kept for the next run. Only a run of every part writes bench/results/.
import { Images } from "./chains/images.js";
import { measureBoot, measureConvert, measureGrowth, measureSnapshots } from "./chains/operations.js";
import { plot } from "./chains/plot.js";
import { report } from "./chains/report.js";
import type { Session } from "./chains/results.js";
import { FIRST_BYTE, measureCacheSizes, measureWorkload, RSS, WORKLOADS } from "./chains/workloads.js";
import { measureParts, readFlags } from "./invocation.js";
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

const flags = readFlags(PARTS);
const { full, rounds, seconds } = flags;
const results: Session["results"] = [];
installPackages("qemu-utils", "qemu-system-x86", "nbdkit", "fio", "e2fsprogs", "busybox-static", "time");
await run("bash", [fromRoot("scripts/fetch-guest-kernel.sh")]);
await measureParts(
  flags,
  async (folder) => (part) => PARTS[part]({ folder, rounds, seconds, full, results }, new Images(folder)),
);

console.log(report(results));
if (flags.whole) {
  const peers = await Promise.all(
    ["qemu-nbd", "nbdkit", "fio"].map(async (peer) => (await run(peer, ["--version"])).split("\n")[0]),
  );
  saveResult("chains.json", { machine: describeMachine(), peers, full, rounds, seconds, results });
  saveResult("random-reads.svg", plot(results, WORKLOADS.read32.name));
  saveResult("memory.svg", plot(results, RSS));
  saveResult("first-byte.svg", plot(results, FIRST_BYTE));
}
