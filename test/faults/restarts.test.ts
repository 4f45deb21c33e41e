// Real servers under kill -9, started again with the same command line. Nothing here ever flushes.
import { appendFileSync, existsSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { openBitmap } from "../../driver/chain/dirty-bitmaps.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { KiB, MiB } from "../../format/units.js";
import { create } from "../../src/index.js";
import { closing, openChain } from "../../tools/open.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { readExport, startDaemon } from "../support/daemon.js";
import { guestArguments, makeGuestRoot } from "../support/guest.js";
import { attempt, start, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { Acknowledged } from "./rig/acknowledged.js";
import { randomFor, SEED } from "./rig/random.js";

const KILLS = Number(process.env.SVD_KILLS ?? 10);
const KILLS_BETWEEN_BACKUPS = 5;
const SIZE = 16 * MiB;
const LANES = 4;
const MOST_DEPTH = 5;

async function layersUnder(top) {
  const chain = await openChain(top, { readOnly: true, forceShare: true });
  return closing(chain, async () => chain.state.links.map(({ path }) => path));
}

/** Takes snapshots and merges layers, one after another, until the server dies. `now.doing` is what is under way. */
async function operate(at, control, random, now) {
  for (;;) {
    const layers = await layersUnder((await control.status()).exports[0].top);
    const depth = layers.length;
    const merges = [
      { type: "stream", base: layers[depth - 3] },
      { type: "drop", layer: layers[depth - 2] },
      { type: "commit", base: layers[depth - 2] },
      { type: "commit", top: layers[depth - 2], base: layers[depth - 3] },
    ];
    const merge = depth >= MOST_DEPTH || (depth > 3 && random.below(2)) ? random.pick(merges) : undefined;
    now.doing = merge ? `${merge.type}${merge.top ? " below the top" : ""}` : "snapshot";
    if (merge) await control.runJob({ export: "", ...merge });
    else await control.snapshot([{ export: "", newTop: at(`${++now.snapshots}.qcow2`) }]);
    now.doing = "nothing";
  }
}

/** After a clean stop: QEMU agrees, and the dirty bitmap would have made a whole incremental backup. */
async function checkAtRest(at, top, backup, content) {
  const layers = await layersUnder(top);
  for (const layer of layers.slice(1)) {
    const { code, stderr } = await attempt("qemu-img", ["check", layer]);
    expect([0, 3], stderr).toContain(code);
  }
  expectSameBytes(await qemu.read(top), content, "what QEMU reads");
  await closing(await openChain(top), async (chain) => {
    for (const { offset, length } of (await openBitmap(chain, "b")).ranges(0, SIZE)) {
      content.copy(backup, offset, offset, offset + length);
    }
    await chain.state.writer.bitmaps.clear("b");
  });
  expectSameBytes(backup, content, "an incremental backup");
  const kept = ["vm.qcow2", ...layers.map((layer) => basename(layer))];
  for (const name of readdirSync(at())) if (name.endsWith(".qcow2") && !kept.includes(name)) rmSync(at(name));
}

test("no acknowledged change is lost to kills amid snapshots and jobs, and a dirty bitmap misses none", {
  timeout: 60_000 * KILLS,
}, async () => {
  const [at, random] = [scratch(), randomFor("restarts")];
  const backup = noise(SIZE);
  const model = new Acknowledged(backup, random);
  writeFileSync(at("base.raw"), backup);
  const options = { clusterSize: 16 * KiB, extendedL2: SEED % 2 === 0 };
  await create(at("vm.qcow2"), { backing: "base.raw", backingFormat: "raw", options });
  await svd(["bitmap", "--add", "-g", "4k", at("vm.qcow2"), "b"]);
  const restart = async () => {
    const server = await startDaemon(at, "--pid-file", "pid", "vm.qcow2");
    model.verify(await readExport(server.uri));
    expect(server.output.stderr).not.toMatch(/lost|pending/);
    return server;
  };
  const now = { snapshots: 0, doing: "nothing" };

  for (let kill = 1; kill <= KILLS; kill++) {
    const server = await restart();
    const disk = await connectNbd(server.uri);
    const lane = async (_, number) => {
      for (;;) await model.change(disk, number, LANES).then(() => sleep(random.below(3)));
    };
    let killed = false;
    const untilKilled = (work) => work.catch((error) => (killed ? undefined : Promise.reject(error)));
    const working = [operate(at, server.control, random, now), ...Array.from({ length: LANES }, lane)].map(untilKilled);
    // Counted in requests, so that a slow machine gets as far as a quick one.
    const enough = model.count + 1 + random.below(400);
    while (model.count < enough) await Promise.race([sleep(1), ...working]);
    killed = true;
    const { doing } = now;
    await server.stop("SIGKILL");
    await Promise.all([...working, disk.close().catch(() => {})]);
    if (process.env.SVD_TALLY) appendFileSync(process.env.SVD_TALLY, `${doing}\t${model.count}\t${now.snapshots}\n`);
    if (kill % KILLS_BETWEEN_BACKUPS !== 0 && kill < KILLS) continue;

    const last = await restart();
    const [{ top }] = (await last.control.status()).exports;
    expect((await last.stop()).code).toBe(0);
    await checkAtRest(at, top, backup, model.content);
  }
  expect(now.snapshots).toBeGreaterThan(0);
  expect(existsSync(at("pid"))).toBe(false);
});

/** Each round writes clusters that are new to the top, past the guest's cache, and reads all earlier ones back. */
const GUEST = `
mount -t devtmpfs dev /dev
disk=/dev/nvme0n2
until [ -e $disk ]; do sleep 1; done
mount -t tmpfs tmp /proc/fs
cd /proc/fs
touch all
i=0
while true; do
  dd if=/dev/urandom of=piece bs=68k count=1 iflag=fullblock 2> /dev/null
  dd if=piece of=$disk bs=68k seek=$i oflag=direct 2> /dev/null || echo "cannot write"
  cat piece >> all
  i=$((i + 1))
  dd if=$disk bs=$((i * 68))k count=1 iflag=direct 2> /dev/null | cmp -s - all || echo "lost a write"
  echo "checked $i."
done`;

test("a Linux guest that never flushes finds all its writes after each kill", async () => {
  const at = scratch();
  makeGuestRoot(at("root"), at("root.raw"), GUEST, "16M");
  await create(at("vm.qcow2"), { format: "qcow2", size: 256 * MiB });
  let server = await startDaemon(at, "vm.qcow2");
  const nbd = `file.driver=nbd,file.server.type=unix,file.server.path=${at("nbd.sock")},file.reconnect-delay=120`;
  const disk = ["-drive", `if=none,id=e,format=raw,${nbd}`, "-device", "nvme-ns,drive=e,nsid=2"];
  const guest = start("qemu-system-x86_64", [...guestArguments(`format=raw,file=${at("root.raw")}`), ...disk]);
  const checksMore = () => guest.waitFor(new RegExp(`checked ${guest.output.stdout.split("checked").length + 2}\\.`));

  for (let kill = 1; kill <= 4; kill++) {
    await checksMore();
    if (kill === 3) await server.control.snapshot([{ export: "", newTop: at("next.qcow2") }]).then(checksMore);
    expect((await server.control.status()).exports[0].counters).toMatchObject({ flushes: 0 });
    await server.stop("SIGKILL");
    server = await startDaemon(at, "vm.qcow2");
  }
  await checksMore();
  expect(guest.output.stdout).not.toMatch(/lost a write|cannot write|I\/O error/);
});
