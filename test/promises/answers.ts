// The keys in what commands print as JSON and in what the control API answers, seen by using each once.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { noise } from "../support/bytes.js";

// Later steps come last in each list, so that the earlier ones meet the same files in every release.
const COMMANDS = [
  "convert -O qcow2 data.raw a",
  "snapshot -c inner a",
  "bitmap --add a bits",
  "snapshot a b",
  "snapshot b c",
  "create -f qcow2 -o extended_l2=on,data_file=d.data d 1M",
  "create -f qcow2 vm 1M",
  "info --output json a",
  "info --output json d",
  "info --output json data.raw",
  "info --output json --backing-chain c",
  "check --output json c",
  "map --output json c",
  "diff --output json a c",
  "convert -n -O qcow2 data.raw c",
  "diff --output json b c",
  "measure --output json -O qcow2 a",
  "tree --output json",
  "repo init --output json r",
  "backup --output json a r --name one",
  "backup --output json c r --name one",
  "backup --output json data.raw r --name two",
  "publish --output json data.raw r --name image",
  "restore --output json r one restored",
  "repo list --output json r",
  "repo stats --output json r",
  "repo optimize --output json r",
  "repo verify --output json r",
  "repo copy --output json r mirror",
  "repo forget --output json r one --keep-last 1",
  "repo gc --output json r",

  "repo protect --output json r two",
  "repo gc --output json --dry-run r",
  "repo init --output json --key-file old.key locked",
  "repo passwd --output json --key-file old.key --new-key-file new.key locked",
  "snapshot --output json vm --name first",
  "snapshot --output json vm --name second",
  "history --output json vm",
  "rollback --output json vm second",
  "prune --output json vm --keep-last 1",
  "snapshot vm moved",
  "adopt --output json vm",
  "repo init more",
  "backup --output json --file old.key data.raw more --name machine",
  "backup --output json --memory data.raw more --name memory",
  "restore --output json more machine parts",
  "restore --output json --in-place more machine:data data.raw",
  "repo list --output json more",
  "repo copy --output json --dry-run more another",
  "flow check --output json flow.json",
  "flow run --output json --history flow.history flow.json",
];

const FLOW = {
  steps: [
    { name: "make", run: "true", memory: "16M", writes: { first: { size: "1M" } } },
    { name: "clone", run: "true", reads: ["first"], writes: { second: { from: "first", save: "saved.qcow2" } } },
  ],
};

const requests = (at) => [
  ["POST", "exports", { name: "x", image: at("c"), format: "qcow2", readOnly: false, description: "text" }],
  ["POST", "exports", { name: "clone", image: at("d"), throwaway: true, persistent: true }],
  ["POST", "exports", { name: "old", image: at("restored"), readOnly: true, bitmaps: [] }],
  ["POST", "exports", { name: "x", image: at("c") }],
  ["GET", "exports/x"],
  ["GET", "exports/none"],
  ["DELETE", "exports/clone"],
  ["POST", "snapshots", { disks: [{ export: "x", newTop: at("e") }] }],
  ["POST", "snapshots", { disks: [{ image: at("e"), newTop: at("f") }] }],
  ["POST", "jobs", { type: "drop", export: "x", layer: at("e"), delete: true, speed: 0 }],
  ["GET", "jobs/1?wait=60"],
  ["POST", "jobs", { type: "commit", image: at("f"), top: at("c"), base: at("b") }],
  ["GET", "jobs/2?wait=60"],
  ["POST", "jobs", { type: "stream", export: "x", base: at("a"), speed: 1 }],
  ["DELETE", "jobs/3"],
  ["GET", "status"],

  ["POST", "exports", { name: "vm", image: at("vm"), vhostUserPath: at("vm.sock"), serial: "one" }],
  ["POST", "snapshots", { disks: [{ export: "vm" }], name: "live" }],
  ["GET", "history/vm"],
  ["POST", "resizes", { export: "vm", size: 512, relative: true }],
  ["POST", "jobs", { type: "prune", export: "vm", keepLast: 1, keepWithinSeconds: 1, keepNamed: true, dryRun: true }],
  ["GET", "jobs/4?wait=60"],
  ["DELETE", "exports/vm"],
  ["POST", "rollbacks", { image: at("vm"), name: "live" }],
];

function keysOf(value, path = "") {
  if (Array.isArray(value)) return value.flatMap((each) => keysOf(each, `${path}[]`));
  if (value === null || typeof value !== "object") return [`${path}:${value === null ? "null" : typeof value}`];
  return Object.entries(value).flatMap(([key, each]) => keysOf(each, `${path}.${key}`));
}

async function ask(socketPath, method, path, body) {
  const [response] = await once(request({ socketPath, method, path }).end(body && JSON.stringify(body)), "response");
  return { status: response.statusCode, answer: await text(response) };
}

/** Uses the program `svd` in the empty `folder`. A step that it does not know is listed in `refused`. */
export async function describeAnswers(svd, folder) {
  const at = (name) => join(folder, name);
  const [facts, refused] = [{}, []];
  const note = (step, words) => {
    facts[step] = [...new Set(words)];
  };
  const command = (line) => {
    const { status, stdout, stderr } = spawnSync(process.execPath, [svd, ...line.split(" ")], {
      cwd: folder,
      encoding: "utf8",
    });
    if (status !== 0) refused.push(`${line}: ${stderr}`);
    else if (line.includes("--output json")) note(line, keysOf(JSON.parse(stdout)));
  };
  mkdirSync(folder, { recursive: true });
  writeFileSync(at("data.raw"), Buffer.concat([noise(1 << 17), Buffer.alloc(7 << 17)]));
  for (const key of ["old", "new"]) writeFileSync(at(`${key}.key`), key);
  writeFileSync(at("flow.json"), JSON.stringify(FLOW));
  COMMANDS.forEach(command);

  const server = spawn(process.execPath, [svd, "serve", "-k", "nbd.sock", "--control", "ctl.sock"], { cwd: folder });
  const exited = once(server, "close");
  try {
    await Promise.race([once(server.stdout, "data"), exited]);
    for (const [i, [method, path, body]] of requests(at).entries()) {
      const { status, answer } = await ask(at("ctl.sock"), method, `/v1/${path}`, body);
      const step = `${i}. ${method} /v1/${path}`;
      const isMeantToFail = i === 3 || path.endsWith("none");
      // A quick job may or may not have ended by its first answer.
      const isSteady = (key) => path !== "jobs" || !key.startsWith(".result");
      const keys = keysOf(JSON.parse(answer)).filter(isSteady);
      if (status < 400 || isMeantToFail) note(step, [`status:${status}`, ...keys]);
      else refused.push(`${step}: ${answer}`);
    }
    command("status --output json --control ctl.sock");
    const { answer } = await ask(at("ctl.sock"), "GET", "/metrics");
    note(
      "GET /metrics",
      [...answer.matchAll(/^# TYPE (svd_\S+) (\w+)/gm)].map(([, name, type]) => `${name}:${type}`),
    );
  } finally {
    server.kill();
    await exited;
  }
  return { facts, refused };
}
