// Runs each page's `sh` blocks from top to bottom in one shell, as a reader would type them.
import { closeSync, mkdirSync, openSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { dockerArchive, tar } from "../support/container.js";
import { makeLayers } from "../support/daemon.js";
import { attempt, run, SVD } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { startRedis } from "../support/redis.js";
import { startS3 } from "../support/s3.js";
import { scratch } from "../support/scratch.js";
import { PAGES, readPage } from "./pages.js";

/** Makes `s3://bucket` a bucket on loopback. */
async function s3Environment() {
  const s3 = await startS3();
  onTestFinished(s3.stop);
  const settings = Object.entries(process.env).filter(([name]) => name.startsWith("AWS_"));
  return { ...Object.fromEntries(settings), AWS_ENDPOINT_URL: s3.endpoint };
}

/**
 * What each page takes for granted. `layers` is a chain to start from, and `given` makes the rest and returns any
 * variables. `same` lists the files that must read as that chain did when the page has run.
 */
const GUIDES = {
  "README.md": {},
  "docs/commands.md": {},
  "docs/qemu-stand-in.md": {},
  "docs/flows.md": {},
  "docs/snapshots.md": { layers: ["vm.qcow2"], same: ["vm@by-hand.qcow2"] },
  "docs/chains.md": { layers: ["monday.qcow2"], same: ["monday.qcow2", "thursday.qcow2"] },
  "docs/serving.md": { layers: ["vm.qcow2"], same: ["vm@installed.qcow2"] },
  "docs/control-api.md": { layers: ["vm.qcow2"], same: ["vm.qcow2", "vm@first.qcow2"] },
  "docs/upgrading.md": {
    layers: ["vm.qcow2"],
    same: ["vm.qcow2", "vm@tuesday.qcow2"],
    async given(at) {
      const script = `svd serve --socket nbd.sock --control ctl.sock vm.qcow2 &
        until [ -S ctl.sock ]; do sleep 0.05; done
        for top in tuesday wednesday; do svd snapshot --control ctl.sock vm.qcow2 $top.qcow2; done`;
      const { code, log } = await runScript(at, script);
      expect(code, log).toBe(0);
    },
  },
  "docs/qcow2-features.md": { layers: ["disk.qcow2"], same: ["disk.qcow2"] },
  "docs/importing.md": {
    layers: ["original.qcow2"],
    same: ["disk.qcow2", "cloud.qcow2", "data.qcow2", "vm.qcow2", "upload.vmdk"],
    async given(at) {
      const script = `qemu-img convert -O vmdk original.qcow2 exported.vmdk; xz -c original.qcow2 >cloud.qcow2.xz
        cp exported.vmdk second.vmdk; tar cf appliance.ova exported.vmdk second.vmdk`;
      await run("sh", ["-ec", script], { cwd: at() });
    },
  },
  "docs/guarantees.md": {
    async given(at) {
      mkdirSync(at("uploads"));
      await makeLayers((name) => at("uploads", name), "base.qcow2", "disk.qcow2");
    },
  },
  "docs/backups.md": { layers: ["monday.qcow2"], same: ["web1.qcow2", "web1.raw"] },
  "docs/repositories.md": { layers: ["web1.qcow2"], given: s3Environment },
  "docs/checkpoints.md": {
    given(at) {
      for (const name of ["web1.mem", "web2.mem"]) writeFileSync(at(name), Buffer.alloc(1 << 20, name));
    },
  },
  "docs/boot-from-repository.md": {
    layers: ["debian.qcow2"],
    same: ["vm.qcow2"],
    async given(at) {
      writeFileSync(at("app.tar"), dockerArchive([tar([{ path: "init", content: "#!/bin/sh\n" }])]));
      const nodes = await Promise.all([startRedis(), startRedis()]);
      for (const node of nodes) onTestFinished(node.stop);
      return { ...(await s3Environment()), CACHE_NODES: nodes.map(({ url }) => url).join(",") };
    },
  },
};

const scriptOf = (page) =>
  readPage(page)
    .blocks.flatMap(({ language, code }) => (language === "sh" ? code : []))
    .join("");

/** Whatever would take a script out of its folder, or to a server that the test has not started. */
function waysOut(script) {
  const code = script.replace(
    /(^|\s)#.*|--unix-socket \S+ "?http:\/\/localhost\/|s3:\/\/bucket\/|nbd\+unix:\/\/\//g,
    " ",
  );
  const hosts = /\S*:\/\/\S*|\d+(\.\d+){3}|endpoint=|AWS_\w+=|--bind/g;
  const places = /(?<=^|[\s=>]['"]?)(\/(?!dev\/(urandom|null)\b)\w|~)\S*|\b(sudo|npm|npx|git|docker|apt|apt-get)\b/g;
  return [...(code.match(hosts) ?? []), ...(code.match(places) ?? [])];
}

/** A server that `--fork` has started is no child of the shell, so it is found by its `--pid-file`. */
function killServers(at) {
  for (const name of readdirSync(at()).filter((name) => name.endsWith(".pid"))) {
    try {
      process.kill(Number.parseInt(readFileSync(at(name), "utf8"), 10), "SIGKILL");
    } catch {
      // It was already stopping.
    }
  }
}

const STOP_JOBS = "trap 'jobs -p | xargs -r kill; wait' EXIT";

/** A reader who starts a server with `&` sees it come up before typing on. */
const patient = (script) =>
  script.replace(
    /^svd serve .*--(?:socket|vhost-user) (\S+).*&$/gm,
    (line, socket) => `${line}\nuntil [ -S ${socket} ]; do kill -0 $!; sleep 0.05; done`,
  );

async function runScript(at, script, variables) {
  const own = scratch();
  mkdirSync(own("bin"));
  symlinkSync(SVD, own("bin/svd"));
  const PATH = [own("bin"), dirname(process.execPath), process.env.PATH].join(":");
  // A file and not a pipe, which a server that is left running would hold open.
  const log = openSync(own("log"), "w");
  const { code } = await attempt("bash", ["-euxo", "pipefail", "-c", `${STOP_JOBS}\n${patient(script)}`], {
    cwd: at(),
    env: { PATH, HOME: own(), TMPDIR: own(), AWS_EC2_METADATA_DISABLED: "true", ...variables },
    stdio: ["ignore", log, log],
  }).finally(() => closeSync(log));
  return { code, log: readFileSync(own("log"), "utf8") };
}

test("a page with a block to run is among those that are run", () => {
  // These are about benchmarks and the tests themselves.
  const guides = PAGES.filter((page) => !/performance|contributing/.test(page));
  expect(guides.filter((page) => scriptOf(page) !== "").sort(), "list it in GUIDES, or fence it as `shell`").toEqual(
    Object.keys(GUIDES).sort(),
  );
});

test.for([
  "svd serve -b 0.0.0.0 a",
  "svd info nbd://host/a",
  "svd repo init s3://other/vms",
  "svd repo init 's3://bucket/vms?endpoint=x'",
  "svd repo init /backups",
  "npm install svd",
])("'%s' would not be run", (script) => {
  expect(waysOut(script)).not.toEqual([]);
});

test.for(Object.keys(GUIDES))("the commands of %s work, in order", async (page) => {
  const { layers = [], same = [], given } = GUIDES[page];
  const script = scriptOf(page);
  expect(waysOut(script), "fence this block as `shell`").toEqual([]);
  const at = scratch();
  onTestFinished(() => killServers(at));
  const disk = await makeLayers(at, ...layers);
  const { code, log } = await runScript(at, script, await given?.(at));
  expect(code, log).toBe(0);
  // The page must have stopped each server that it started.
  await expect
    .poll(() => readdirSync(at()).filter((name) => /\.(pid|sock)$/.test(name)), { timeout: 60_000 })
    .toEqual([]);
  for (const name of same) expect((await qemu.read(at(name))).equals(disk), name).toBe(true);
});
