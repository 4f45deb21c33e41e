import { mkdirSync, rmSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import { create, history, info, openDisk, prune, resize, rollback, takeSnapshot } from "../../../src/index.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { expectHistory, filesIn, scribble } from "../../support/history.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const numRuns = Number(process.env.SVD_RUNS ?? 12);
const KINDS = [
  "snapshot",
  "snapshot",
  "snapshot",
  "snapshot",
  "rollback",
  "keep",
  "remove",
  "remove",
  "clone",
  "resize",
];
const steps = fc.array(fc.tuple(fc.constantFrom(...KINDS), fc.nat(999), fc.nat(999), fc.boolean()), {
  minLength: 8,
  maxLength: 20,
});
const geometry = fc.constantFrom({}, { clusterSize: 4 * KiB }, { extendedL2: true }, { version: 2 });
const read = async (path) => closing(await openDisk(path, { readOnly: true }), (disk) => readDisk(disk));

/** Runs `work` on an open disk, while a guest writes, zeroes and reads back. */
function besideGuest(disk, seed, work) {
  return openDisk(disk.image).then((open) =>
    closing(open, async () => {
      let running = true;
      const guest = (async () => {
        for (let i = seed; running; i++) {
          const offset = (i * 75_264) % (open.size - 9 * KiB);
          if (i % 4 > 0) await scribble(open, disk.now, offset, 9 * KiB, i);
          else await open.zero(offset, disk.now.subarray(offset, offset + 9 * KiB).fill(0).length);
          const other = (offset * 7) % (open.size - 64 * KiB);
          expectSameBytes(await readDisk(open, other, 64 * KiB), disk.now.subarray(other, other + 64 * KiB));
          await new Promise((resolve) => setTimeout(resolve, 2));
        }
      })();
      return work(open).finally(() => {
        running = false;
        return guest;
      });
    }),
  );
}

test("whatever is done to a history, the disk, every snapshot that is left and every clone read as they did", async () => {
  const folder = scratch();
  const at = (...names) => folder("run", ...names);
  const property = fc.asyncProperty(geometry, steps, async (options, steps) => {
    rmSync(at(), { recursive: true, force: true });
    mkdirSync(at());
    const disk = { image: at("vm.qcow2"), now: Buffer.alloc(3 * MiB), states: new Map() };
    const [{ image, states }, clones] = [disk, new Map()];
    await create(image, { format: "qcow2", size: disk.now.length, options });
    await scribble(image, disk.now, 100 * KiB, 2 * MiB);
    for (const [i, [kind, a, b, live]] of steps.entries()) {
      const names = [...states.keys()];
      const name = names[a % names.length];
      if (kind === "snapshot" || name === undefined) {
        await takeSnapshot(image, { name: `s${i}` });
        states.set(`s${i}`, Buffer.from(disk.now));
        await scribble(image, disk.now, a * KiB + 7, (b % 8 === 0 ? 900 : b % 90) * KiB + 1, i);
      } else if (kind === "rollback") {
        states.set((await rollback(image, name)).leftBehind, disk.now);
        disk.now = Buffer.from(states.get(name));
      } else if (kind === "clone") {
        await create(at(`clone${i}`), { backing: `vm@${name}.qcow2` });
        clones.set(`clone${i}`, states.get(name));
      } else if (kind === "resize") {
        disk.now = Buffer.concat([disk.now], 2 * MiB + a * 2560);
        await resize(image, { size: disk.now.length, shrink: true });
      } else {
        const rules = kind === "keep" ? { keepLast: 1 + (b % 3) } : { names: [name] };
        const planned = await prune(image, { ...rules, dryRun: true }).catch((error) => {
          expect([kind, error.message]).toEqual(["remove", expect.stringMatching(/rest(s|ing) on it/)]);
        });
        if (!planned) continue;
        expect(await (live ? besideGuest(disk, b, (open) => prune(open, rules)) : prune(image, rules))).toEqual(
          planned,
        );
        const unwanted = kind === "keep" ? names.slice(0, -rules.keepLast) : [name];
        expect([...planned.removed, ...planned.held.map((each) => each.name)].sort()).toEqual(unwanted.sort());
        for (const gone of planned.removed) states.delete(gone);
        for (const [each, state] of states) expectSameBytes(await read(at(`vm@${each}.qcow2`)), state, each);
      }
      expectSameBytes(await read(image), disk.now, `the disk after step ${i}`);
    }
    await expectHistory(disk);
    for (const [name, state] of clones) expectSameBytes(await qemu.read(at(name)), state, name);
    const files = (await history(image)).map(({ name }) => `vm@${name}.qcow2`);
    expect(filesIn(at)).toEqual(["vm.qcow2", ...files, ...clones.keys()].sort());
    const { svd, "format-specific": details } = await info(image);
    expect(svd.index).toBe(svd.layers > 1 && details.data.compat === "1.1" ? "valid" : "none");
  });
  await fc.assert(property, { numRuns, endOnFailure: true });
});
