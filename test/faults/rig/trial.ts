// One scenario on recorded files, and the verdict on any state that it can leave them in.
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { basename } from "node:path";
import { expect } from "vitest";
import { isUrl } from "../../../driver/chain/backing-name.js";
import { examine } from "../../../driver/check/examine.js";
import { closing, settleAll } from "../../../driver/job.js";
import { openDisk } from "../../../src/index.js";
import { openBareLayer } from "../../../tools/open/edit-qcow2.js";
import { followNotes } from "../../../tools/snapshot/top-note.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { ImageBytes } from "./damage.js";
import { Ledger, someChanges } from "./ledger.js";
import { startQemuReader } from "./qemu-reader.js";
import { randomFor } from "./random.js";
import { Recorder } from "./recorder.js";
import { startShell } from "./shell.js";

const LEAKS_ONLY = 3;
const LATER_WRITES = Array.from({ length: 8 }, (_, i) => noise(700, i));
/** One new state in this many is judged by QEMU, and written to again. The rest get svd's own check, which is far quicker. */
const QEMU_EVERY = Number(process.env.SVD_QEMU_EVERY ?? 1);

/** The files that a run leaves alone are the same buffers in every state. */
function remembering(compute) {
  const known = new WeakMap();
  return (bytes) => known.get(bytes) ?? known.set(bytes, compute(bytes)).get(bytes);
}
const digest = remembering((bytes) => createHash("sha1").update(bytes).digest("base64"));
const metadataDigest = remembering((bytes) => digest(new ImageBytes(bytes).withoutGuestData()));
const same = (a, b) => (a && b ? a.equals(b) : a === b);

export class Trial {
  #scenario;
  #qemuReader;
  #shell = startShell();
  #checked = new Set();
  #seen = new Set();
  #readByQemu = new Map();
  #before = new Map();
  #after = new Map();
  #ledger;
  /** From this moment on, the guest's disk is the image `name`. */
  #move;

  /**
   * A scenario has `prepare(at)` and `run({ at, guest })`. `tops` names the disk that a guest uses: the first that
   * exists, or where a server's notes lead from it. Each image in `keeps` must always read as before; each in `changes` as before or as after.
   */
  static async prepare(scenario) {
    const trial = new Trial();
    trial.#scenario = { tops: [], keeps: [], changes: [], ...scenario };
    trial.#qemuReader = await startQemuReader();
    trial.makesFile = scenario.makesFile;
    trial.recorder = new Recorder(randomFor(`${scenario.name} timing`));
    await scenario.prepare(trial.recorder.at);
    trial.recorder.begin();
    const { keeps, changes } = trial.#scenario;
    for (const name of [await trial.#top(), ...keeps, ...changes].filter(Boolean)) {
      trial.#before.set(name, await trial.#qemuRead(name));
    }
    return trial;
  }

  /** Runs the scenario from its start. A guest stops at a request that fails, unless `onFailure` deals with it. */
  async run({ onFailure, through = (disk, work) => work(disk), workload = "" } = {}) {
    const { recorder } = this;
    recorder.restore(recorder.start);
    recorder.log = [];
    recorder.hurries = false;
    this.#move = undefined;
    const ledger = new Ledger(this.#before.get(await this.#top()), () => recorder.log.length);
    this.#ledger = ledger;
    const random = randomFor(`${this.#scenario.name}${workload}`);
    const send = (request) => (onFailure ? request().catch((error) => onFailure(error, request)) : request());
    const guest = {
      /** Rounds of requests in flight together, every other one with a flush among them. */
      async work(disk, rounds, shape) {
        for (let round = 0; round < rounds; round++) {
          const changes = someChanges(random, disk.size, shape).map((each) => () => ledger.change(disk, ...each));
          const flush = round % 2 === 1 ? [() => ledger.flush(() => disk.flush())] : [];
          await settleAll([...changes, ...flush].map(send));
        }
      },
      moveTo: (name) => {
        this.#move = { name, moment: recorder.log.length };
      },
      async use(name, work, options) {
        const disk = await openDisk(isUrl(name) ? name : recorder.at(name), options);
        await closing({ close: () => ledger.flush(() => disk.close()) }, () => through(disk, work));
      },
    };
    await this.#scenario.run({ at: recorder.at, guest });
  }

  /** Whether these very files have been asked about before. */
  hasSeen({ names, files }) {
    const key = [...names]
      .map(([name, inode]) => name + digest(files.get(inode).bytes))
      .sort()
      .join();
    return this.#seen.size === this.#seen.add(key).size;
  }

  /** Takes the present files for what a finished run must leave. */
  async noteOutcome() {
    for (const name of this.#scenario.changes) this.#after.set(name, await this.#qemuRead(name));
    this.#after.set("top", await this.#top());
  }

  /**
   * Judges the files in the folder, which must be `state`. `finished` rules out the old content of what the run
   * changes, and `undone` the new. Returns false if it has seen these files before.
   */
  async judge(state, { moment, finished, undone }) {
    const { keeps, changes } = this.#scenario;
    const { at } = this.recorder;
    const files = [...state.names].filter(([name]) => !name.endsWith(".part")).sort();
    const digests = files.map(([name, inode]) => [name, digest(state.files.get(inode).bytes)]);
    const top = await this.#top(moment);
    const key = [top, ...digests].join();
    const isNew = !this.#readByQemu.has(key);
    const images = [top, ...keeps, ...changes].filter(Boolean);

    const ours = new Map();
    for (const name of images.filter((each) => existsSync(at(each)))) {
      ours.set(name, await closing(await openDisk(at(name), { readOnly: true }), (disk) => readDisk(disk)));
    }
    const asksQemu = isNew && this.#readByQemu.size % QEMU_EVERY === 0;
    if (isNew) {
      for (const [name, inode] of files.filter(([each]) => each.endsWith(".qcow2"))) {
        await this.#check(name, state.files.get(inode).bytes, asksQemu);
      }
      const theirs = new Map();
      for (const name of asksQemu ? ours.keys() : []) theirs.set(name, digest(await this.#qemuRead(name)));
      this.#readByQemu.set(key, theirs);
    }
    for (const [name, theirs] of this.#readByQemu.get(key)) {
      expect(digest(ours.get(name)), `${name} in svd and in QEMU`).toBe(theirs);
    }

    for (const name of keeps) expectSameBytes(ours.get(name), this.#before.get(name), name);
    for (const name of changes) {
      const allowed = [...(undone ? [] : [this.#after.get(name)]), ...(finished ? [] : [this.#before.get(name)])];
      expect(
        allowed.some((content) => same(content, ours.get(name))),
        `${name} is whole`,
      ).toBe(true);
    }
    if (top) expect(this.#ledger.firstWrongSector(ours.get(top), moment), `wrong sector in ${top}`).toBeUndefined();
    if (finished) expect(top, "the top").toBe(this.#after.get("top"));
    const [written] = ours;
    if (written && asksQemu) await this.#expectWritable(...written);
    return isNew;
  }

  /** Life goes on: new clusters must not be taken from under old data, or show what a lost write left in them. */
  async #expectWritable(name, content) {
    const expected = Buffer.from(content);
    await closing(await openDisk(this.recorder.at(name)), async (disk) => {
      for (let eighth = 0; eighth < 8; eighth++) {
        const offset = Math.floor((disk.size * eighth) / 8);
        await disk.write(offset, expected.subarray(offset, offset + LATER_WRITES[eighth].copy(expected, offset)));
      }
      expectSameBytes(await readDisk(disk), expected, `${name} after more writes`);
    });
  }

  async #top(moment = Number.POSITIVE_INFINITY) {
    if (moment >= this.#move?.moment) return this.#move.name;
    const { at } = this.recorder;
    const first = this.#scenario.tops.find((name) => existsSync(at(name)));
    return first && basename((await followNotes(at(first))).top);
  }

  /** Files that differ only in guest data get the same verdict, so it is asked for once. */
  async #check(name, bytes, asksQemu) {
    const key = `${asksQemu} ${bytes.length} ${metadataDigest(bytes)}`;
    if (this.#checked.has(key)) return;
    this.#checked.add(key);
    if (!asksQemu) {
      const faults = [];
      const examining = (layer) => examine(layer, { onFinding: (line) => faults.push(line) });
      const { findings } = await closing(await openBareLayer(this.recorder.at(name), "read"), examining);
      return expect(findings.corruptions + findings.failures, `svd check ${name}: ${faults}`).toBe(0);
    }
    const alone = { driver: "qcow2", backing: null, file: { driver: "file", filename: this.recorder.at(name) } };
    const { code, output } = await this.#shell("qemu-img", "check", `json:${JSON.stringify(alone)}`);
    expect([0, LEAKS_ONLY], `qemu-img check ${name}: ${output}`).toContain(code);
  }

  async #qemuRead(name) {
    const path = this.recorder.at(name);
    return existsSync(path) ? this.#qemuReader(path, name.endsWith(".raw") ? "raw" : "qcow2") : undefined;
  }
}
