// svd and QEMU take turns at one chain of odd sizes and mixed geometry. In svd's turn, requests overlap each other and
// a change of the chain, and a buffer says what may come of them. After either's turn, both must read and map it alike.
import { rmSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../driver/job.js";
import { commit, drop, map, resize, snapshot, stream } from "../../src/index.js";
import { openChain } from "../../tools/open/open.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { attempt } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { effectOf, expectExplained, send } from "../support/requests.js";
import { scratch } from "../support/scratch.js";

const GEOMETRIES = [
  "cluster_size=512",
  "cluster_size=1k,refcount_bits=64",
  "cluster_size=4k,refcount_bits=2",
  "cluster_size=16k,compat=0.10",
  "cluster_size=16k,extended_l2=on",
  "cluster_size=64k,lazy_refcounts=on",
  "cluster_size=64k,extended_l2=on,compression_type=zstd",
  "cluster_size=128k,extended_l2=on",
  "cluster_size=2M,extended_l2=on",
  "cluster_size=1M",
];
const KINDS = ["write", "write", "tryWrite", "zero", "zero", "zeroKeep", "zeroFreeNothing", "discard", "read", "flush"];
const UNITS = [1, 512, 2048, 4096, 32_768, 65_536, 131_072];

/** Draws for one run. A seed gives them all, since most depend on the state of the chain. */
function diceOf(seed) {
  const bytes = noise(1 << 16, seed);
  let at = 0;
  const below = (limit) => bytes.readUInt32LE(4 * at++) % limit;
  const pick = (choices) => choices[below(choices.length)];
  const size = () => 512 * (pick([0, 128, 2048, 4096, 4096]) + pick([1, 2, 3, 9, 128, 255, 1 + below(600)]));
  /** Near the end of a layer or of a unit, where faults gather. */
  const range = ({ model, sizes }) => {
    const near = () => {
      const anchor = pick([model.length, model.length, pick(sizes), below(model.length), 0]);
      const unit = pick(UNITS);
      return pick([anchor, anchor - (anchor % unit)]) + pick([0, 0, 0, -1, 1, -512, 512, -unit, unit]);
    };
    const first = near();
    const ends = [first, pick([near(), first - pick(UNITS), first + pick(UNITS)])].sort((a, b) => a - b);
    const offset = Math.max(0, Math.min(model.length - 1, ends[0]));
    return { offset, length: Math.max(1, Math.min(model.length, ends[1]) - offset) };
  };
  return { below, pick, size, range };
}

const formatOf = (path) => (path.endsWith(".raw") ? "raw" : "qcow2");
const on = (path) => ["-b", path, "-F", formatOf(path)];

/** Each returns a command line. QEMU may refuse it, and what it leaves is the truth either way. */
const QEMU_TURNS = {
  write(state, { pick, range, below }) {
    const commands = Array.from({ length: 4 }, () => {
      const { offset, length } = range(state);
      const how = pick([
        `write -P ${1 + below(255)}`,
        `write -P ${1 + below(255)}`,
        "write -z",
        "write -z -u",
        "discard",
      ]);
      return ["-c", `${how} ${offset} ${length}`];
    });
    return ["qemu-io", "-f", "qcow2", ...commands.flat(), pick([state.top, ...state.layers.slice(1)])];
  },
  overlay(state, { pick, size }) {
    const below = on(state.top);
    return ["qemu-img", "create", "-f", "qcow2", "-o", pick(GEOMETRIES), ...below, state.newTop(), size()];
  },
  compress(state, { pick }) {
    const [source, options] = [state.top, ["-o", pick(GEOMETRIES)]];
    return ["qemu-img", "convert", "-c", "-O", "qcow2", ...options, source, state.newTop()];
  },
  resize: ({ top }, { size }) => ["qemu-img", "resize", "--shrink", top, size()],
  commit: ({ top }) => ["qemu-img", "commit", top],
  rebase: ({ top, layers }, { pick }) => [
    ...["qemu-img", "rebase", ...pick([[], ["-u"]])],
    ...pick([["-b", ""], ...layers.slice(0, -1).map(on)]),
    top,
  ],
  snapshot: ({ top }, { pick }) => ["qemu-img", "snapshot", pick(["-c", "-c", "-c", "-a", "-d"]), "kept", top],
  amend({ top, clusterSize }, { pick }) {
    // With large clusters, QEMU takes minutes to change the width.
    const change = pick(["compat=1.1", clusterSize <= 16_384 ? "refcount_bits=8" : "compat=0.10"]);
    return ["qemu-img", "amend", "-o", change, top];
  },
  bitmap: ({ top }) => ["qemu-img", "bitmap", "--add", top, "changes"],
};

/** What svd does to the chain while the requests are in flight. */
const MEANWHILE = {
  nothing: () => {},
  snapshot: (disk, state) => snapshot(disk, state.newTop()),
  stream: (disk, { layers }, { pick }) => stream(disk, { base: pick([undefined, ...layers.slice(0, -1)]) }),
  drop: (disk, { layers }, { pick }) => layers.length > 1 && drop(pick(layers.slice(0, -1)), disk),
  commit: (disk, { layers }) => layers.length > 2 && commit(disk),
  commitBelow: (disk, { layers }) => layers.length > 2 && commit(disk, { top: layers.at(-2) }),
};

async function svdTurn(state, dice, log) {
  const meanwhile = dice.pick(["nothing", ...Object.keys(MEANWHILE)]);
  const readKept = () => qemu.read(state.top, "-l", "kept").catch(() => undefined);
  const kept = meanwhile === "nothing" ? await readKept() : undefined;
  await closing(await openChain(state.top, { cacheSize: dice.pick([8192, undefined]) }), async (disk) => {
    log(`svd: ${meanwhile}`);
    const change = Promise.resolve(MEANWHILE[meanwhile](disk, state, dice)).catch((error) => {
      if (!/internal snapshots|base is larger/.test(error.message)) return error;
    });
    for (let batch = 0; batch < 4; batch++) {
      const requests = Array.from({ length: 1 + dice.below(8) }, () => {
        const request = { kind: dice.pick(KINDS), range: dice.range(state) };
        return { ...request, bytes: effectOf(request, dice.below(1000)) };
      });
      log(requests.map(({ kind, range }) => `${kind} ${range.offset} ${range.length}`).join("; "));
      const changes = requests.filter(({ bytes }) => bytes);
      const replies = await Promise.all(requests.map((each) => send(disk, each, each.bytes)));
      for (const [i, reply] of replies.entries()) {
        if (reply) expectExplained(reply, requests[i].range.offset, state.model, changes, true);
      }
      const now = await readDisk(disk);
      expectExplained(now, 0, state.model, changes, false);
      state.model = now;
    }
    const failure = await change;
    if (failure instanceof Error) throw failure;
    state.top = disk.path;
  });
  if (kept) expectSameBytes(await readKept(), kept, "the internal snapshot");
  if (dice.below(4) === 0) {
    const size = dice.size();
    log(`svd: resize ${size}`);
    await resize(state.top, { size, shrink: true }).then(
      () => Object.assign(state, { model: Buffer.concat([state.model], size) }),
      (error) => expect(error.message).toMatch(/internal snapshots/),
    );
  }
  expectSameBytes(await qemu.read(state.top), state.model, "what QEMU reads");
  for (const layer of new Set([state.top, ...(meanwhile === "nothing" ? [] : state.layers)])) {
    if (formatOf(layer) === "qcow2") await qemu.check(layer);
  }
}

async function qemuTurn(state, dice, log, name = dice.pick([...Object.keys(QEMU_TURNS), "overlay", "overlay"])) {
  const [program, ...args] = QEMU_TURNS[name](state, dice);
  log([program, ...args].join(" "));
  await attempt(program, args);
  // QEMU itself leaks the clusters of a bitmap when it takes an image back to version 2.
  if (args.includes("compat=0.10")) await attempt("qemu-img", ["check", "-r", "leaks", state.top]);
  state.model = await qemu.read(state.top);
}

async function expectAlike(state) {
  await closing(await openChain(state.top, { readOnly: true }), async (disk) => {
    expectSameBytes(await readDisk(disk), state.model, "what svd reads");
    state.layers = disk.state.links.map(({ path }) => path);
    state.clusterSize = disk.top.geometry.clusterSize;
    state.sizes = disk.state.links.map(({ layer }) => layer.size);
  });
  const entries = [];
  for await (const { filename: _, ...entry } of map(state.top)) entries.push(entry);
  expect(entries).toEqual(JSON.parse(await qemu.img("map", "--output=json", state.top)));
}

async function play(seed) {
  const [at, dice, history] = [scratch(), diceOf(seed), []];
  const log = (line) => history.push(line);
  let files = 0;
  const state = { top: at("base.raw"), newTop: () => (state.top = at(`${files++}.qcow2`)) };
  const baseBytes = dice.size() - dice.pick([0, 0, 1, 300]);
  writeFileSync(state.top, noise(baseBytes, seed).fill(0, baseBytes >> 2, baseBytes >> 1));
  try {
    for (let turn = 0; turn < 16; turn++) {
      if (turn < 2) await qemuTurn(state, dice, log, turn === 0 ? dice.pick(["overlay", "compress"]) : "overlay");
      else await dice.pick([svdTurn, qemuTurn])(state, dice, log);
      await expectAlike(state);
    }
  } catch (error) {
    throw new Error(`after:\n${history.join("\n")}`, { cause: error });
  }
  rmSync(at(), { recursive: true });
}

test("svd's overlapping requests and QEMU's offline commands leave a chain that both read alike", async () => {
  const runs = { numRuns: Number(process.env.SVD_RUNS ?? 8), endOnFailure: true };
  await fc.assert(fc.asyncProperty(fc.noBias(fc.nat()), play), runs);
});
