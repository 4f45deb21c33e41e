// npx tsx bench/boot/main.ts [--only PART,…] [--rounds N] [--seconds N] [--dir FOLDER]
// What --dir holds is kept for the next run. A part replaces its own rows in bench/results/boot.json.
import { join } from "node:path";
import { measureParts, readFlags } from "../invocation.js";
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

const flags = readFlags(PARTS);
const { rounds, seconds } = flags;

// Nothing of the user's own accounts or keys may reach the servers that this starts.
for (const name of Object.keys(process.env)) if (/^(AWS|SVD)_/.test(name)) delete process.env[name];
Object.assign(process.env, {
  ...{ SVD_KEY: "benchmark", AWS_ACCESS_KEY_ID: "benchmark", AWS_SECRET_ACCESS_KEY: "benchmark" },
  ...{ AWS_REGION: "us-east-1", AWS_EC2_METADATA_DISABLED: "true", AWS_CONFIG_FILE: "/dev/null" },
});
installPackages("qemu-system-x86", "libnbd-bin", "fio", "e2fsprogs", "busybox-static", "redis-server");
await run("bash", [fromRoot("scripts/fetch-guest-kernel.sh")]);

const parts = loadResult<Record<string, { machine: string; rounds: number; rows: Row[] }>>("boot.json") ?? {};
await measureParts(flags, async (folder) => {
  const setting: Setting = { at: (name) => join(folder, name), rounds, seconds };
  await prepare(setting);
  return async (part) => {
    parts[part] = { machine: describeMachine(), rounds, rows: await PARTS[part](setting) };
  };
});

saveResult("boot.json", parts);
const rows = Object.keys(PARTS).flatMap((name) => parts[name]?.rows.map((row) => Object.values(row)) ?? []);
console.log(markdownTable(["measure", "svd", "baseline", "result"], rows));
