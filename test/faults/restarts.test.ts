// Real servers under kill -9, started again with the same command line. Nothing here ever flushes.
import { appendFileSync, existsSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { openBitmap } from "../../driver/chain/dirty-bitmaps.js";
import { closing } from "../../driver/job.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { KiB, MiB } from "../../format/units.js";
import { create } from "../../src/index.js";
import { openChain } from "../../tools/open/open.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { readExport, startDaemon } from "../support/daemon.js";
import { guestArguments, makeGuestRoot, makeVirtioInitrd, vhostGuestArguments } from "../support/guest.js";
import { attempt, start, startSvd, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { VhostGuest } from "../support/vhost-user.js";
import { Acknowledged } from "./rig/acknowledged.js";
import { randomFor, SEED } from "./rig/random.js";

const KILLS = Number(process.env.SVD_KILLS ?? 6);
const KILLS_BETWEEN_BACKUPS = 10;
const SIZE = 6 * MiB;
const LANES = 4;
const MOST_DEPTH = 5;

async function layersUnder(top) {
  const chain = await openChain(top, { readOnly: true, forceShare: true });
  return closing(chain, async () => chain.state.links.map(({ path }) => path));
}

/** What an operator can ask of a disk of `layers`: a snapshot, and the jobs that each take one layer away. */
const ORDERS = {
  "keeps its name": (control, layers) => {
    const prune = (layer) => {
      const [, name] = /@(.*)\.qcow2$/.exec(layer);
      // A layer that a killed prune had begun on is no snapshot any more, and any prune finishes with it.
      return control.runJob({
        export: "",
        type: "prune",
        ...(name.endsWith("~") ? { keepLast: 99 } : { names: [name] }),
      });
    };
    return {
      snapshot: (number) => control.takeSnapshot([{ export: "" }], { name: `s${number}` }),
      "prune of the newest": () => prune(layers.at(-2)),
      "prune of another": () => prune(layers.at(-3)),
      "prune of the oldest": () => prune(layers[1]),
    };
  },
  "moves from file to file": (control, layers, at) => {
    const run = (job) => () => control.runJob({ export: "", ...job });
    return {
      snapshot: (number) => control.snapshot([{ export: "", newTop: at(`${number}.qcow2`) }]),
      stream: run({ type: "stream", base: layers.at(-3) }),
      drop: run({ type: "drop", layer: layers.at(-2) }),
      commit: run({ type: "commit", base: layers.at(-2) }),
      "commit below the top": run({ type: "commit", top: layers.at(-2), base: layers.at(-3) }),
    };
  },
};

/** Gives one order after another until the server dies. `now.doing` is what is under way. */
async function operate(way, at, control, random, now) {
  for (;;) {
    const layers = await layersUnder((await control.status()).exports[0].top);
    const orders = ORDERS[way](control, layers, at);
    const merges = layers.length >= MOST_DEPTH || (layers.length > 3 && random.below(2));
    now.doing = merges ? random.pick(Object.keys(orders).slice(1)) : "snapshot";
    await orders[now.doing](merges ? undefined : ++now.snapshots);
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

test.for(Object.keys(ORDERS))(
  "kills amid snapshots and jobs lose no acknowledged change, nor its dirty bit, if the disk %s",
  {
    timeout: 60_000 * KILLS,
  },
  async (way) => {
    const [at, random] = [scratch(), randomFor(way)];
    const backup = noise(SIZE);
    const model = new Acknowledged(backup, random);
    writeFileSync(at("base.raw"), backup);
    const options = { clusterSize: 16 * KiB, extendedL2: SEED % 2 === 0 };
    await create(at("vm.qcow2"), { backing: "base.raw", backingFormat: "raw", options });
    await svd(["bitmap", "--add", "-g", "4k", at("vm.qcow2"), "b"]);
    // The first lane's guest waits for the next server, with its request still in the ring.
    const guest = new VhostGuest({ ramBytes: 2 * MiB });
    onTestFinished(() => guest.close());
    let waiting = Promise.resolve();
    const restart = async () => {
      const flags = `--vhost-user vhost.sock --pid-file pid --cache ${SEED % 3 === 0 ? "none" : "writeback"}`;
      const server = await startDaemon(at, ...flags.split(" "), "vm.qcow2");
      await guest.connect(at("vhost.sock"));
      await waiting;
      model.verify(await readExport(server.uri));
      expect(server.output.stderr).not.toMatch(/lost|pending/);
      return server;
    };
    const now = { snapshots: 0, doing: "nothing" };

    for (let kill = 1; kill <= KILLS; kill++) {
      const server = await restart();
      const disk = await connectNbd(server.uri);
      let killed = false;
      const lane = async (client, number) => {
        while (!killed) await model.change(client, number, LANES).then(() => sleep(random.below(3)));
      };
      waiting = lane(guest, 0);
      const lanes = Array.from({ length: LANES - 1 }, (_, i) => lane(disk, i + 1));
      const untilKilled = (work) => work.catch((error) => (killed ? undefined : Promise.reject(error)));
      const working = [operate(way, at, server.control, random, now), ...lanes].map(untilKilled);
      // Counted in requests, so that a slow machine gets as far as a quick one.
      const enough = model.count + 1 + random.below(250);
      while (model.count < enough) await Promise.race([sleep(1), waiting, ...working]);
      killed = true;
      const { doing } = now;
      await server.stop("SIGKILL");
      await Promise.all([...working, disk.close().catch(() => {})]);
      if (process.env.SVD_TALLY) appendFileSync(process.env.SVD_TALLY, `${SEED}\t${way}\t${doing}\t${model.count}\n`);
      if (kill % KILLS_BETWEEN_BACKUPS !== 0 && kill < KILLS) continue;

      const last = await restart();
      const [{ top }] = (await last.control.status()).exports;
      expect((await last.stop()).code).toBe(0);
      await checkAtRest(at, top, backup, model.content);
    }
    expect(now.snapshots).toBeGreaterThan(0);
    expect(existsSync(at("pid"))).toBe(false);
  },
);

/** Each round writes clusters that are new to the top, past the guest's cache, and reads all earlier ones back. */
const scriptFor = (disk) => `
mount -t devtmpfs dev /dev
disk=${disk}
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

const GUESTS = {
  NBD(at) {
    makeGuestRoot(at("root"), at("root.raw"), scriptFor("/dev/nvme0n2"), "16M");
    const nbd = `file.driver=nbd,file.server.type=unix,file.server.path=${at("nbd.sock")},file.reconnect-delay=120`;
    const disk = ["-drive", `if=none,id=e,format=raw,${nbd}`, "-device", "nvme-ns,drive=e,nsid=2"];
    return [...guestArguments(`format=raw,file=${at("root.raw")}`), ...disk];
  },
  async "vhost-user"(at) {
    makeGuestRoot(at("root"), at("root.raw"), scriptFor("/dev/vdb"), "16M");
    await startSvd(["serve", "--vhost-user", at("root.sock"), at("root.raw")]).waitFor(/vhost-user:/);
    return vhostGuestArguments(makeVirtioInitrd(at()), at("root.sock"), at("vm.sock"));
  },
};

test.for(Object.keys(GUESTS))(
  "a Linux guest that never flushes finds all its writes after each kill, over %s",
  async (way) => {
    const at = scratch();
    const machine = await GUESTS[way](at);
    await create(at("vm.qcow2"), { format: "qcow2", size: 256 * MiB });
    const restart = () => startDaemon(at, "--vhost-user", "vm.sock", "vm.qcow2");
    let server = await restart();
    const guest = start("qemu-system-x86_64", machine);
    const checksMore = () => guest.waitFor(new RegExp(`checked ${guest.output.stdout.split("checked").length + 2}\\.`));

    for (let kill = 1; kill <= 3; kill++) {
      await checksMore();
      if (kill === 3) await server.control.snapshot([{ export: "", newTop: at("next.qcow2") }]).then(checksMore);
      expect((await server.control.status()).exports[0].counters).toMatchObject({ flushes: 0 });
      await server.stop("SIGKILL");
      server = await restart();
    }
    await checksMore();
    expect(guest.output.stdout).not.toMatch(/lost a write|cannot write|I\/O error/);
  },
);
