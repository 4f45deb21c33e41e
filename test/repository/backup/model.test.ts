import fc from "fast-check";
import { expect, test } from "vitest";
import { MiB } from "../../../format/units.js";
import { optimizeRepository } from "../../../repository/backup/optimize.js";
import { collectGarbage } from "../../../repository/maintenance.js";
import { listVersions } from "../../../repository/versions.js";
import { BackupModel, chunks, span } from "../../support/backups.js";
import { ChainModel } from "../../support/chain-model.js";

const NAMES = ["a", "b", "c"];
const SIZE = 2.5 * MiB;
// Few distinct chunks, so that they meet again within a segment, across segments and across disks.
const POOL = chunks(span(0, 200));

const disk = fc.nat(NAMES.length - 1);
const offset = fc.oneof(
  { weight: 3, arbitrary: fc.nat(SIZE / 4096).map((index) => index * 4096) },
  { weight: 1, arbitrary: fc.nat(SIZE) },
);
const length = fc.oneof(
  fc.integer({ min: 1, max: 9000 }),
  fc.integer({ min: 1, max: 150 }).map((n) => n * 4096),
);
const step = (weight, kind, fields = {}) => ({ weight, arbitrary: fc.record({ kind: fc.constant(kind), ...fields }) });
const steps = fc.array(
  fc.oneof(
    step(6, "write", { disk, offset, length, from: fc.nat(199) }),
    step(2, "trim", { disk, offset, length }),
    step(1, "resize", { disk, size: offset }),
    step(1, "snapshot", { disk }),
    step(1, "merge", { disk }),
    step(7, "backup", { disk, thenSnapshot: fc.nat(3), full: fc.nat(9).map((n) => n === 5) }),
    step(3, "forget", { pick: fc.nat() }),
    step(3, "gc", { exact: fc.boolean() }),
    step(2, "optimize", { maxBytes: fc.constantFrom(undefined, undefined, 0, 30 * 4096) }),
  ),
  { minLength: 15, maxLength: 50, size: "max" },
);

test.each([undefined, "key"])("every backup restores bit for bit, after any sequence (key: %s)", async (key) => {
  const empty = await BackupModel.create({ key });
  const seen = { incremental: 0, popular: 0, rewritten: 0 };
  await fc.assert(
    fc.asyncProperty(steps, async (sequence) => {
      const model = empty.fork();
      const chains = NAMES.map((_, index) => new ChainModel(Buffer.concat([POOL.subarray(index * 40960)], SIZE)));
      for (const { kind, ...step } of sequence) {
        const chain = chains[step.disk];
        if (kind === "write") chain.write(step.offset, POOL.subarray(step.from * 4096).subarray(0, step.length));
        if (kind === "trim") chain.write(step.offset, Buffer.alloc(step.length));
        if (kind === "resize") chain.resize(step.size);
        if (kind === "snapshot" || kind === "merge") chain[kind]();
        if (kind === "backup") {
          const { readBytes } = await model.backUp(NAMES[step.disk], chain.freeze(), { full: step.full });
          if (readBytes > 0 && readBytes < POOL.length / 2) seen.incremental++;
          if (step.thenSnapshot) chain.snapshot();
        }
        const versions = [...model.expected.keys()];
        if (kind === "forget" && versions.length > 0) await model.forget(versions[step.pick % versions.length]);
        if (kind === "gc") expect(await collectGarbage(model.repository, step)).toMatchObject({ damaged: false });
        if (kind === "optimize") await optimizeRepository(model.repository, step);
      }
      await model.expectWhole();
      const listed = (await listVersions(model.repository)).map(({ name, id }) => `${name}@${id}`);
      expect(listed).toEqual([...model.expected.keys()].sort());
      seen.popular += model.store.keys("popular/").length;
      seen.rewritten += model.store.keys().filter((name) => /containers\/.*\./.test(name)).length;

      for (const version of listed) await model.forget(version);
      await collectGarbage(model.repository);
      expect(model.store.keys()).toEqual(["config", "config.spare"]);
    }),
    { numRuns: 12 },
  );
  for (const count of Object.values(seen)) expect(count).toBeGreaterThan(0);
});
