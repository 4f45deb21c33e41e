// npm run bench -- [--full] [--only PART,…] [--rounds N] [--seconds N] [--dir FOLDER]
// Images in --dir are kept for the next run. In bench/results/, what was measured replaces its old figures.
import { measureFirstWrites } from "./chains/first-writes.js";
import { GUEST_WORKLOADS, measureGuestWorkload } from "./chains/guest-io.js";
import { Images } from "./chains/images.js";
import { emptyFolder, measureBoot, measureConvert, measureGrowth, measureSnapshots } from "./chains/operations.js";
import { plot } from "./chains/plot.js";
import { report } from "./chains/report.js";
import type { Session } from "./chains/results.js";
import { FIRST_BYTE, measureCacheSizes, measureWorkload, RSS, WORKLOADS } from "./chains/workloads.js";
import { measureParts, readFlags } from "./invocation.js";
import { describeMachine, fromRoot, installPackages, loadResult, run, saveResult } from "./measure.js";

type Part = (session: Session, images: Images) => Promise<void>;

const PARTS: Record<string, Part> = {
  snapshot: measureSnapshots,
  cache: measureCacheSizes,
  convert: measureConvert,
  growth: measureGrowth,
  boot: measureBoot,
  firstWrites: (session) => measureFirstWrites(session, emptyFolder(session)),
};
for (const [name, workload] of Object.entries(GUEST_WORKLOADS)) {
  PARTS[name] = (session, images) => measureGuestWorkload(session, images, workload);
}
for (const [name, workload] of Object.entries(WORKLOADS)) {
  PARTS[name] = (session, images) => measureWorkload(session, images, workload);
}

const flags = readFlags(PARTS);
const { full, rounds, seconds } = flags;
const results: Session["results"] = [];
installPackages(
  "qemu-utils",
  "qemu-system-x86",
  "qemu-system-common",
  "nbdkit",
  "fio",
  "e2fsprogs",
  "busybox-static",
  "time",
);
await run("bash", [fromRoot("scripts/fetch-guest-kernel.sh")]);
await measureParts(
  flags,
  async (folder) => (part) => PARTS[part]({ folder, rounds, seconds, full, results }, new Images(folder)),
);

console.log(report(results));
const peers = await Promise.all(
  ["qemu-nbd", "nbdkit", "fio"].map(async (peer) => (await run(peer, ["--version"])).split("\n")[0]),
);
const machine = describeMachine();
const earlier = flags.whole ? undefined : loadResult<{ machine: string; results: Session["results"] }>("chains.json");
// Figures from two machines must not stand side by side.
if (flags.whole || earlier?.machine === machine) {
  const kept = earlier?.results.filter((old) => !results.some(({ measure }) => measure === old.measure)) ?? [];
  const all = [...results, ...kept];
  saveResult("chains.json", { machine, peers, rounds, seconds, results: all });
  const plots = { "random-reads": GUEST_WORKLOADS.guestRead32.name, memory: RSS, "first-byte": FIRST_BYTE };
  for (const [name, measure] of Object.entries(plots)) {
    if (results.some((result) => result.measure === measure)) saveResult(`${name}.svg`, plot(all, measure));
  }
}
