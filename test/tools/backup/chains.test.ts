// Real chains, changed by svd and by QEMU. What a backup should hold is what QEMU reads from its top.
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import { commit, drop, stream } from "../../../src/index.js";
import { backup, collectGarbage, optimizeRepository } from "../../../src/repository.js";
import { openDisk } from "../../../tools/open/open.js";
import { snapshot } from "../../../tools/snapshot/snapshot.js";
import { BackupModel } from "../../support/backups.js";
import { noise } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const range = { offset: fc.nat(2 * MiB), length: fc.integer({ min: 1, max: 300 * KiB }) };
const change = fc.oneof(
  { weight: 3, arbitrary: fc.record({ kind: fc.constantFrom("write", "discard", "zero"), ...range }) },
  { weight: 2, arbitrary: fc.record({ kind: fc.constantFrom("merge", "rebase", "resize", "writeBase"), ...range }) },
  { weight: 2, arbitrary: fc.record({ kind: fc.constantFrom("commit", "stream", "drop"), pick: fc.nat() }) },
);
const night = fc.record({
  changes: fc.array(change, { minLength: 1, maxLength: 3 }),
  next: fc.constantFrom("snapshot", "snapshot", "snapshot", "goOn"),
  upkeep: fc.constantFrom("none", "forget", "optimize"),
});

test("backups of a real chain restore what QEMU reads, after any writes, trims, snapshots and merges", async () => {
  let incrementals = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(night, { minLength: 6, maxLength: 6 }), async (nights) => {
      const [at, model] = [scratch(), await BackupModel.create()];
      const layers = [await qemu.create(at("base"), { size: "3M" })];
      const onTop = async (work) => closing(await openDisk(layers.at(-1)), work);
      const actions = {
        write: ({ offset, length }) => onTop((disk) => disk.write(offset, noise(length, offset))),
        discard: ({ offset, length }) => onTop((disk) => disk.discard(offset, length)),
        zero: ({ offset, length }) => onTop((disk) => disk.zero(offset, length)),
        merge: () => layers.length > 1 && qemu.img("commit", layers.pop()),
        async commit({ pick }) {
          if (layers.length < 2) return;
          const [image, top] = [layers.at(-1), 1 + (pick % (layers.length - 1))];
          await commit(image, { top: layers.splice(top, 1)[0] });
        },
        async stream({ pick }) {
          const kept = pick % layers.length;
          await stream(layers.at(-1), { base: layers[kept - 1] });
          layers.splice(kept, layers.length - 1 - kept);
        },
        drop: ({ pick }) => layers.length > 1 && drop(layers.splice(pick % (layers.length - 1), 1)[0], layers.at(-1)),
        async rebase() {
          if (layers.length < 3) return;
          layers.splice(1, layers.length - 2);
          await qemu.img("rebase", "-u", "-F", "qcow2", "-b", ...layers);
        },
        resize: ({ offset }) => qemu.img("resize", "--shrink", layers.at(-1), 2.5 * MiB + 512 * (offset % 2000)),
        writeBase: ({ offset, length }) => qemu.io(layers[0], `write -P 7 ${offset} ${length}`),
      };
      await actions.write({ offset: 0, length: 2.5 * MiB });
      await model.backUp("twin", noise(1 * MiB));

      for (const [number, { changes, next, upkeep }] of nights.entries()) {
        for (const each of changes) await actions[each.kind](each);
        const { id, readBytes } = await backup(layers.at(-1), model.repository, { name: "vm" });
        if (readBytes < 1 * MiB) incrementals++;
        model.expected.set(`vm@${id}`, await qemu.read(layers.at(-1)));
        if (next === "snapshot") {
          layers.push(at(`layer${number}`));
          await snapshot(...layers.slice(-2));
        }
        if (upkeep === "forget") await model.forget([...model.expected.keys()].at(-2));
        if (upkeep !== "none") await (upkeep === "forget" ? collectGarbage : optimizeRepository)(model.repository);
      }
      await model.expectWhole();
    }),
    { numRuns: 5 },
  );
  expect(incrementals).toBeGreaterThan(0);
});
