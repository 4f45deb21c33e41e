import { existsSync, rmSync } from "node:fs";
import { dirname, relative } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { indexState } from "../../../driver/chain/indexing.js";
import { whyNoIndex } from "../../../driver/index/index-writer.js";
import { closing } from "../../../driver/job.js";
import { resize } from "../../../tools/edit/resize.js";
import { commit } from "../../../tools/merge/commit.js";
import { drop } from "../../../tools/merge/drop.js";
import { rebase } from "../../../tools/merge/rebase.js";
import { stream } from "../../../tools/merge/stream.js";
import { openChain } from "../../../tools/open/open.js";
import { snapshot } from "../../../tools/snapshot/snapshot.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { MIXED_SIZES, makeMixedChain, mixedChain } from "../../support/mixed-chain.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

/** Copying upward is refused into a layer with internal snapshots. */
async function unlessRefused(job, child, paths, left) {
  const refusal = await job.then(
    () => undefined,
    (error) => error,
  );
  if (!refusal) return left;
  if (refusal.code !== "UNSUPPORTED") throw refusal;
  expect((await qemu.info(child, "-U")).snapshots).toHaveLength(1);
  return paths;
}

const numRuns = Number(process.env.SVD_RUNS ?? 10);
const pick = fc.nat(59);

/** What svd reads, once its index is seen to be valid where there can be one. */
async function readIndexed(path) {
  return closing(await openChain(path, { readOnly: true }), async (chain) => {
    const { layers } = chain.state.stack;
    if (!whyNoIndex(layers)) expect(await indexState(layers), `index of ${path}`).toBe("valid");
    return readDisk(chain);
  });
}

async function expectSound(paths, model) {
  const top = paths.at(-1);
  expectSameBytes(await readIndexed(top), model, "what svd reads");
  expectSameBytes(await qemu.read(top), model, "what QEMU reads");
  expect(await qemu.info(top, "--backing-chain")).toHaveLength(paths.length);
  for (const path of paths) if (path.endsWith(".qcow2")) await qemu.check(path);
}

/** Each takes the paths, base first, and two numbers, and returns the paths that are left. */
const shortenings = {
  async stream(image, paths, a) {
    const base = (a % paths.length) - 1;
    const left = [...paths.slice(0, base + 1), paths.at(-1)];
    return unlessRefused(stream(image, { base: paths[base] }), paths.at(-1), paths, left);
  },
  async drop(image, paths, a) {
    const position = a % (paths.length - 1);
    return unlessRefused(drop(paths[position], image), paths[position + 1], paths, paths.toSpliced(position, 1));
  },
  async commitMiddle(image, paths, a, b) {
    if (paths.length < 3) return shortenings.stream(image, paths, a);
    const top = 1 + (a % (paths.length - 2));
    const base = b % top;
    await commit(image, { top: paths[top], base: paths[base] });
    return paths.toSpliced(base + 1, top - base);
  },
};

test("every offline job keeps what the disk reads as, in svd and in QEMU", async () => {
  const at = scratch();
  const kinds = fc.constantFrom(...Object.keys(shortenings), "commit", "commitBase", "rebase", "resize", "resize");
  const steps = fc.array(fc.tuple(kinds, pick, pick), { minLength: 2, maxLength: 4 });
  const property = fc.asyncProperty(mixedChain, steps, async (shape, steps) => {
    rmSync(at("run"), { recursive: true, force: true });
    let paths = await makeMixedChain(at("run"), shape);
    const spare = await makeMixedChain(at("run", "spare"), { ...shape, layers: shape.layers.slice(-2) });
    let model = await qemu.read(paths.at(-1));
    for (const [kind, a, b] of steps) {
      const top = paths.at(-1);
      if (kind === "resize") {
        const size = MIXED_SIZES[a % MIXED_SIZES.length] + (b % 5) * 40_448;
        const preallocation = size > model.length ? ["off", "metadata", "falloc", "full"][b % 4] : "off";
        await resize(top, { size, shrink: true, preallocation });
        model = Buffer.concat([model], size);
      } else if (kind === "rebase") {
        const others = b % 2 && !paths.includes(spare[0]) ? spare : paths.slice(0, -1);
        const below = others.slice(0, a % (others.length + 1));
        await rebase(top, { backing: below.length > 0 ? relative(dirname(top), below.at(-1)) : "" });
        paths = [...below, top];
      } else if (paths.length === 1) continue;
      else if (kind.startsWith("commit") && kind !== "commitMiddle") {
        const base = kind === "commit" ? paths.length - 2 : a % (paths.length - 1);
        await commit(top, { base: kind === "commit" ? undefined : paths[base] });
        expectSameBytes((await readIndexed(paths[base])).subarray(0, model.length), model, "the base");
      } else {
        const before = paths;
        paths = await shortenings[kind](top, paths, a, b);
        expect(before.filter((path) => !existsSync(path))).toEqual([]);
        if (paths === before) continue;
      }
      await expectSound(paths, model);
    }
  });
  await fc.assert(property, { numRuns, endOnFailure: true });
});

/** Keeps requests in flight until told to stop. Each lane has its own stripes, so the model is exact. */
function startGuest(disk, model, seed) {
  const [LANES, STRIPE] = [4, 150_016];
  let running = true;
  const lane = async (number) => {
    for (let round = 0; running || round < 5; round++) {
      const dice = noise(16, `${seed} ${number} ${round}`);
      const stripe = (dice.readUInt16BE(0) % Math.ceil(model.length / STRIPE / LANES)) * LANES + number;
      const start = stripe * STRIPE + (dice.readUInt32BE(2) % STRIPE);
      const end = Math.min(model.length, (stripe + 1) * STRIPE, start + (dice[6] < 128 ? 4096 : STRIPE));
      await new Promise(setImmediate);
      if (start >= end) continue;
      const action = dice[7] % 8;
      if (action < 3) {
        const bytes = noise(end - start, dice.toString("hex"));
        if (!disk.tryWrite(start, bytes, 0, bytes.length)) await disk.write(start, bytes);
        bytes.copy(model, start);
      } else if (action === 3) {
        await disk.zero(start, end - start);
        model.fill(0, start, end);
      } else if (action === 4 && dice[8] < 32) await disk.flush();
      else {
        const bytes = Buffer.alloc(end - start, 0xee);
        if (!disk.tryRead(start, bytes, 0, bytes.length)) await disk.read(start, bytes);
        expectSameBytes(bytes, model.subarray(start, end), `a read at ${start}`);
      }
    }
  };
  const lanes = Promise.allSettled(Array.from({ length: LANES }, (_, number) => lane(number)));
  return async () => {
    running = false;
    for (const result of await lanes) if (result.status === "rejected") throw result.reason;
  };
}

test("live jobs, whole or cancelled, lose no write and spoil no read", async () => {
  const at = scratch();
  const kinds = fc.constantFrom(...Object.keys(shortenings), "pivot", "snapshot", "cancelStream", "cancelCommit");
  const steps = fc.array(fc.tuple(kinds, pick, pick), { minLength: 2, maxLength: 4 });
  const property = fc.asyncProperty(mixedChain, steps, async (shape, steps) => {
    rmSync(at("run"), { recursive: true, force: true });
    let paths = await makeMixedChain(at("run"), shape);
    const model = await qemu.read(paths.at(-1));
    const disk = await openChain(paths.at(-1), { cacheSize: 16384 });
    for (const [number, [kind, a, b]] of [...steps, ["snapshot"]].entries()) {
      const stopGuest = startGuest(disk, model, number);
      const base = a % (paths.length - 1);
      if (kind === "snapshot" || paths.length === 1) {
        paths.push(at("run", `new ${number}.qcow2`));
        await snapshot(disk, paths.at(-1));
      } else if (kind in shortenings) paths = await shortenings[kind](disk, paths, a, b);
      else if (kind !== "cancelStream" && disk.state.links[base].layer.size > disk.size) {
        await expect(commit(disk, { base: paths[base] })).rejects.toMatchObject({ code: "UNSUPPORTED" });
      } else if (kind === "pivot") {
        const recorded = [];
        await commit(disk, { base: paths[base], beforePivot: (path) => void recorded.push(path) });
        expect(recorded).toEqual([disk.path]);
        paths = paths.slice(0, base + 1);
      } else {
        const stop = new AbortController();
        let reports = 0;
        const job = { signal: stop.signal, onProgress: ({ done }) => (++reports > b % 2 || done) && stop.abort() };
        const running = kind === "cancelStream" ? stream(disk, job) : commit(disk, { ...job, base: paths[base] });
        const outcome = await running.catch((error) => error.code);
        // With nothing to copy, the only report after the first is of the end.
        if (outcome === undefined) paths = kind === "cancelStream" ? paths.slice(-1) : paths.slice(0, base + 1);
        else
          expect(outcome).toBe(
            kind === "cancelStream" && disk.top.header.snapshotCount > 0 ? "UNSUPPORTED" : "CANCELLED",
          );
      }
      await stopGuest();
      expect(disk.state.links).toHaveLength(paths.length);
      expectSameBytes(await readDisk(disk), model);
    }
    await disk.close();
    await expectSound(paths, model);
  });
  await fc.assert(property, { numRuns, endOnFailure: true });
});
