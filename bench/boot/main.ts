// npx tsx bench/boot/main.ts [--only PART,…] [--rounds N] [--seconds N] [--dir FOLDER]
// What --dir holds is kept for the next run. A part replaces its own rows in bench/results/boot.json.
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { describeMachine, fromRoot, installPackages, loadResult, markdownTable, run, saveResult } from "../measure.js";
import { measureSharing } from "./containers.js";
import { measureFrozenNode, measureReplicas, measureWarmReads } from "./reads.js";
import { prepare, type Row, type Setting } from "./setting.js";
import { measureStart } from "./start.js";

const PARTS: Record<string, (setting: Setting) => Promise<Row[]>> = {
  image: (setting) => measureStart(setting, "guest", 0),
  backup: (setting) => measureStart(setting, "guest-backup", 0),
  busy: (setting) => measureStart(setting, "guest", 25),
  warm: measureWarmReads,
  frozen: measureFrozenNode,
  replicas: measureReplicas,
  containers: measureSharing,
};

const { values: flags } = parseArgs({
  options: {
    only: { type: "string", default: Object.keys(PARTS).join() },
    rounds: { type: "string", default: "3" },
    seconds: { type: "string", default: "1.5" },
    dir: { type: "string" },
  },
});
const [wanted, rounds, seconds] = [flags.only.split(","), Number(flags.rounds), Number(flags.seconds)];
if (!wanted.every((name) => Object.hasOwn(PARTS, name)) || !(rounds >= 1 && seconds > 0)) {
  console.error(`--only takes some of ${Object.keys(PARTS).join()}; --rounds and --seconds take positive numbers`);
  process.exit(1);
}

// Nothing of the user's own accounts or keys may reach the servers that this starts.
for (const name of Object.keys(process.env)) if (/^(AWS|SVD)_/.test(name)) delete process.env[name];
Object.assign(process.env, {
  ...{ SVD_KEY: "benchmark", AWS_ACCESS_KEY_ID: "benchmark", AWS_SECRET_ACCESS_KEY: "benchmark" },
  ...{ AWS_REGION: "us-east-1", AWS_EC2_METADATA_DISABLED: "true", AWS_CONFIG_FILE: "/dev/null" },
});
const startFolder = process.cwd();
process.chdir(fromRoot(""));
installPackages("qemu-system-x86", "libnbd-bin", "fio", "e2fsprogs", "busybox-static", "redis-server");
await run("bash", ["scripts/fetch-guest-kernel.sh"]);
await run(process.execPath, ["scripts/build.js"]);

const parts = loadResult<Record<string, { machine: string; rounds: number; rows: Row[] }>>("boot.json") ?? {};
const folder = flags.dir ? resolve(startFolder, flags.dir) : mkdtempSync(join(tmpdir(), "svd-boot-"));
mkdirSync(folder, { recursive: true });
const setting: Setting = { at: (name) => join(folder, name), rounds, seconds };
try {
  await prepare(setting);
  for (const name of wanted) {
    console.error(`measuring ${name}`);
    parts[name] = { machine: describeMachine(), rounds, rows: await PARTS[name](setting) };
  }
} finally {
  if (!flags.dir) rmSync(folder, { recursive: true, force: true });
}

saveResult("boot.json", parts);
const rows = Object.keys(PARTS).flatMap((name) => parts[name]?.rows.map((row) => Object.values(row)) ?? []);
console.log(markdownTable(["measure", "svd", "baseline", "result", "target"], rows));
