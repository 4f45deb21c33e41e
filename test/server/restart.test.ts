import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { expect, test } from "vitest";
import { closing, settleAll } from "../../driver/job.js";
import { KiB } from "../../format/units.js";
import { snapshotToNewTops } from "../../server/control/live-snapshot.js";
import { merge } from "../../server/control/merge.js";
import { openCurrentTop } from "../../server/current-top.js";
import { create, serve } from "../../src/index.js";
import { crashStates } from "../faults/rig/crash-states.js";
import { Ledger, someChanges } from "../faults/rig/ledger.js";
import { randomFor } from "../faults/rig/random.js";
import { Recorder } from "../faults/rig/recorder.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { makeLayers, readExport, startDaemon, startDaemonHere, writeExport } from "../support/daemon.js";
import { serve as serveCli } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const FIXTURE = new URL("../fixtures/top-note-v1", import.meta.url);

const topFor = async (image, options = {}) => closing(await openCurrentTop(image, options), async ({ path }) => path);

/** Serves "a", and takes a live snapshot for each name. */
async function withSnapshots(at, ...names) {
  const model = await makeLayers(at, "a");
  const daemon = await startDaemonHere(at, { vm: "a" });
  for (const [i, name] of names.entries()) {
    await daemon.control.snapshot([{ export: "vm", newTop: at(name) }]);
    await writeExport(daemon.uri("vm"), model, 4096 * i, 0x40 + i);
  }
  return { ...daemon, model };
}

test("after kill -9, the old command line resumes at the top: without --control, and in a copied folder", async () => {
  const [at, moved] = [scratch(), scratch()];
  const model = await makeLayers(at, "a");
  mkdirSync(at("more"));
  const daemon = await startDaemon(at, "a");
  for (const name of ["more/b", "c"]) await daemon.control.snapshot([{ export: "", newTop: at(name) }]);
  await writeExport(daemon.uri, model, 0, 9);
  await daemon.stop("SIGKILL");
  cpSync(at(), moved(), { recursive: true, filter: (path) => !path.endsWith(".sock") });

  for (const [folder, image] of [
    [at, "a"],
    [at, "more/b"],
    [moved, "a"],
  ]) {
    const frozen = () => Buffer.concat(["a", "more/b"].map((name) => readFileSync(folder(name))));
    const before = frozen();
    const again = await serveCli(["-k", "nbd.sock", image], { cwd: folder() });
    await writeExport(again.uri, model, 8192, 10);
    expect((await again.stop()).stderr).toContain(`resuming at the current top, ${folder("c")}`);
    expectSameBytes(frozen(), before);
    expectSameBytes(await qemu.read(folder("c")), model);
  }
});

test("a link to a frozen layer leads to the top too, but a read-only export shows the layer itself", async () => {
  const at = scratch();
  await (await withSnapshots(at, "b")).close();
  symlinkSync("a", at("link"));
  expect(await topFor(at("link"))).toBe(at("b"));
  const server = await serve(at("a"), { readOnly: true, socketPath: at("nbd.sock") });
  expectSameBytes(await closing(server, ({ uri }) => readExport(uri)), await qemu.read(at("a")));
});

test("a restart is refused, naming the top, if that is gone or out of bounds, or the image is another file", async () => {
  const at = scratch();
  mkdirSync(at("far"));
  const { control, close } = await withSnapshots(at, "far/b");
  await control.runJob({ type: "stream", export: "vm" });
  await close();
  expect(await topFor(at("a"))).toBe(at("far/b"));
  await expect(topFor(at("a"), { confine: scratch()() })).rejects.toMatchObject({ code: "DENIED", file: at("far/b") });
  renameSync(await qemu.create(at("other"), { size: 512 }), at("a"));
  await expect(topFor(at("a"))).rejects.toThrow(`the top is now ${at("far/b")}, but this file has been replaced`);
  rmSync(at("far/b"));
  await expect(topFor(at("a"))).rejects.toThrow(`the top is now ${at("far/b")}, which does not exist`);
  rmSync(at("a.svd-top"));
  expect(await topFor(at("a"))).toBe(at("a"));
});

test("layers that have left the chain can be deleted, and their names used again", async () => {
  const at = scratch();
  const { control, close, model } = await withSnapshots(at, "b", "c", "d");
  await control.runJob({ type: "stream", export: "vm" });
  for (const name of ["a", "b", "b.svd-top", "c"]) rmSync(at(name));
  await control.snapshot([{ image: at("a"), newTop: at("c") }]);
  await close();
  expect(await topFor(at("a"))).toBe(at("c"));
  expectSameBytes(await qemu.read(at("c")), model);
});

test("after a live commit, every earlier name leads to the base", async () => {
  const at = scratch();
  const { control, close } = await withSnapshots(at, "b", "c", "d");
  await control.runJob({ type: "commit", export: "vm", base: at("b") });
  await close();
  for (const name of ["a", "b", "c", "d"]) expect(await topFor(at(name))).toBe(at("b"));
});

test("a note of version 1 is followed, as an editor may save it too; a newer or damaged one is refused", async () => {
  const at = scratch();
  cpSync(FIXTURE, at(), { recursive: true });
  const note = readFileSync(at("a.qcow2.svd-top"), "utf8");
  const topWith = (text) => {
    writeFileSync(at("a.qcow2.svd-top"), text);
    return topFor(at("a.qcow2"));
  };
  for (const text of [note, `\ufeff${note.replace("\n", "\r\n")}`]) expect(await topWith(text)).toBe(at("b.qcow2"));
  await expect(topWith(note.replace('"version":1', '"version":2'))).rejects.toThrow(/needs a newer svd/);
  for (const text of ["", "null", note.slice(0, 30), note.replace("b.qcow2", "a.qcow2")]) {
    await expect(topWith(text)).rejects.toMatchObject({ code: "CORRUPT" });
  }
});

/** Snapshots and merges beside a guest, on recorded files. Returns when each layer was frozen, and until when. */
async function liveThrough(at, ledger, now, onFailure = (error) => Promise.reject(error)) {
  const random = randomFor("restart");
  const chain = await openCurrentTop(at("a"), {});
  const served = { request: { name: "" }, ending: new AbortController() };
  const frozen = [];
  const snapshot = async (name) => {
    const { path } = chain;
    await snapshotToNewTops([{ served, chain, newTop: at(name) }], {});
    frozen.push({ path, from: now(), until: Number.POSITIVE_INFINITY });
  };
  const commit = (base) => {
    for (const span of frozen) if (span.path === at(base)) span.until = Math.min(span.until, now());
    return merge(chain, at("a"), { type: "commit", base: at(base) }, {});
  };
  const guest = async () => {
    for (let round = 0; round < 3; round++) {
      const changes = someChanges(random, chain.size, { count: 2, mostSectors: 8 });
      await settleAll(changes.map((change) => ledger.change(chain, ...change)));
      await ledger.flush(() => chain.flush());
    }
  };
  for (const step of [
    () => snapshot("b"),
    () => snapshot("c"),
    () => snapshot("d"),
    () => merge(chain, at("a"), { type: "drop", layer: at("b"), delete: true }, {}),
    () => commit("c"),
    () => snapshot("b"),
    () => commit("a"),
  ]) {
    await settleAll([step().catch(onFailure), guest()]);
  }
  await chain.close();
  return frozen;
}

async function recordedImage() {
  const recorder = new Recorder(randomFor("restart timing"));
  await create(recorder.at("a"), { format: "qcow2", size: 64 * KiB, options: { clusterSize: 4 * KiB } });
  recorder.begin();
  return { recorder, at: recorder.at, now: () => recorder.log.length };
}

test("after a power cut at any moment, a restart finds every flushed write, and never a frozen layer", async () => {
  const { recorder, at, now } = await recordedImage();
  const ledger = new Ledger(Buffer.alloc(64 * KiB), now);
  const frozen = await liveThrough(at, ledger, now);
  const { start, log } = recorder;
  const tops = new Set();
  let states = 0;
  for (const { state, moment, description } of crashStates(start, log, randomFor("restart cuts"))) {
    if (++states > 2 * log.length) break;
    recorder.log = [];
    recorder.restore(state);
    await closing(await openCurrentTop(at("a"), {}), async (chain) => {
      const spans = frozen.filter(({ path, from, until }) => path === chain.path && from <= moment && moment < until);
      // The name "b" is given to a second file.
      if (chain.path !== at("b") || !existsSync(at("d"))) expect(spans, description).toEqual([]);
      expect(ledger.firstWrongSector(await readDisk(chain), moment), description).toBeUndefined();
      tops.add(chain.path);
    });
  }
  expect([...tops].sort()).toEqual(["a", "b", "c", "d"].map((name) => at(name)));
});

test.for(["link", "rename", "unlink", "syncFolder"])(
  "if any one %s fails, a restart still finds every write",
  async (call) => {
    const { recorder, at, now } = await recordedImage();
    let nth = 0;
    for (let failed = true; failed; nth++) {
      let count = 0;
      recorder.restore(recorder.start);
      recorder.fault = (name) => (name === call && count++ === nth ? "EIO" : undefined);
      const ledger = new Ledger(Buffer.alloc(64 * KiB), now);
      await liveThrough(at, ledger, now, () => {});
      recorder.fault = undefined;
      failed = count > nth;
      const content = await closing(await openCurrentTop(at("a"), {}), (chain) => readDisk(chain));
      expect(ledger.firstWrongSector(content, now()), `call ${nth}, leaving ${readdirSync(at())}`).toBeUndefined();
    }
    expect(nth).toBeGreaterThan(1);
  },
);
