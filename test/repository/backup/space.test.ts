// What backups read and store. Chunks are noise, so each one stored costs its 4 KiB.
import fc from "fast-check";
import { expect, test } from "vitest";
import { KiB, MiB } from "../../../format/units.js";
import { Census } from "../../../repository/backup/census.js";
import { optimizeRepository } from "../../../repository/backup/optimize.js";
import { collectGarbage } from "../../../repository/maintenance.js";
import { BackupModel, chunks, span } from "../../support/backups.js";
import { noise } from "../../support/bytes.js";
import { ChainModel } from "../../support/chain-model.js";

const inChunks = (bytes) => Math.floor(bytes / (4 * KiB));

test("a backup reads only what the layers above map, and stores only the chunks that are new", async () => {
  const model = await BackupModel.create();
  const chain = new ChainModel(noise(5 * MiB));
  await model.backUp("vm", chain.freeze());
  chain.snapshot();
  chain.write(3 * MiB, noise(8 * KiB, 1));
  chain.write(1 * MiB, Buffer.from(chain.content.subarray(0, 64 * KiB)));
  const { readBytes, addedBytes } = await model.backUp("vm", chain.freeze());
  expect([readBytes, inChunks(addedBytes)]).toEqual([72 * KiB, 2]);

  chain.write(0, noise(1, 2));
  const afterWritingThatLayer = await model.backUp("vm", chain.freeze());
  expect([afterWritingThatLayer.readBytes, inChunks(afterWritingThatLayer.addedBytes)]).toEqual([5 * MiB, 1]);
  await model.expectWhole();
});

test("optimize keeps two copies of what disks share, and later backups store none of it", async () => {
  const model = await BackupModel.create();
  for (const number of span(1, 4)) await model.backUp(`vm${number}`, chunks(-number, span(0, 50)));
  expect((await optimizeRepository(model.repository)).sharedBytes).toBe(200 * KiB);
  const shares = ["popular/a/", "popular/b/", "disks/vm1/"].map((prefix) => inChunks(model.storedBytes(prefix)));
  expect(shares).toEqual([50, 50, 1]);
  expect(inChunks((await model.backUp("new", chunks(span(0, 50).reverse(), -9))).addedBytes)).toBe(1);
  await model.expectWhole();
});

test("gc reads no recipe and compacts only sparse containers, unless it is exact", async () => {
  const model = await BackupModel.create();
  const versions = [];
  for (const changed of [0, 5, 25]) {
    versions.push((await model.backUp("vm", chunks(span(100, changed), span(changed, 50 - changed)))).version);
  }
  const recipeReads = [];
  const watched = model.view(
    (operation, key) => operation === "get" && key.includes("recipes") && recipeReads.push(key),
  );
  const storedAfterGc = async (fork, options) => {
    await collectGarbage(fork.repository, options);
    return Math.floor(fork.storedBytes("disks/vm/containers/") / (4 * KiB + 32));
  };
  await model.forget(versions[0]);
  expect(await storedAfterGc(watched)).toBe(75);
  expect(await storedAfterGc(model.fork(), { exact: true })).toBe(70);
  await model.forget(versions[1]);
  expect(await storedAfterGc(watched)).toBe(50);
  expect(recipeReads).toEqual([]);
  await model.expectWhole();
});

test("the census picks the chunks that the most disks share, through its files too", async () => {
  // One first byte for all, so that they overflow one buffer.
  const hashOf = (number) => Buffer.from([7, 0, 0, 0, number >> 8, number & 255]).toString("latin1");
  const disks = fc.array(fc.tuple(fc.nat(3000), fc.nat(3000)), { maxLength: 6 });
  await fc.assert(
    fc.asyncProperty(disks, fc.nat(4000), (spans, limit) =>
      Census.take(async (census) => {
        for (const [disk, range] of [...spans.entries(), ...spans.entries()])
          await census.add(disk, span(...range).map(hashOf));
        const sharers = (number) => spans.filter(([first, count]) => number >= first && number < first + count).length;
        const best = span(0, 6000)
          .filter((number) => sharers(number) > 1)
          .sort((a, b) => sharers(b) - sharers(a));
        const chosen = [...(await census.mostShared(limit))].map((prefix) => prefix % 65536);
        expect(chosen).toEqual(best.slice(0, limit).sort((a, b) => a - b));
      }),
    ),
    { numRuns: 15 },
  );
});
