import { writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { allExtents } from "../../../driver/disk.js";
import { isZero } from "../../../format/units.js";
import { buildIndex, create, info, openDisk, removeIndex, snapshot } from "../../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { effectOf, expectExplained, send } from "../../support/requests.js";
import { scratch } from "../../support/scratch.js";

const layouts = fc.constantFrom(
  { clusterSize: 512, refcountBits: 64 },
  { clusterSize: 512, refcountBits: 1 },
  { clusterSize: 1024, refcountBits: 4 },
  { clusterSize: 4096, version: 2 },
  { clusterSize: 8192, refcountBits: 32 },
  { clusterSize: 16384, extendedL2: true },
  { clusterSize: 65536, extendedL2: true, refcountBits: 8 },
  {},
);
const SIZE = 3 * 2 ** 20 + 1536;
const range = fc
  .tuple(
    fc.oneof(
      fc.nat(SIZE - 1),
      fc.nat(150_000),
      fc.nat(47).map((n) => n * 65536),
    ),
    fc.oneof(fc.integer({ min: 1, max: 5000 }), fc.integer({ min: 1, max: 700_000 }), fc.constantFrom(4096, 65536)),
  )
  .map(([offset, length]) => ({ offset, length: Math.min(length, SIZE - offset) }));
const request = fc.record({
  kind: fc.constantFrom("write", "write", "write", "tryWrite", "zero", "zeroKeep", "discard", "read", "flush"),
  range,
});
const step = fc.record({
  batch: fc.array(request, { minLength: 1, maxLength: 10 }),
  during: fc.constantFrom("nothing", "nothing", "snapshot"),
  after: fc.constantFrom("nothing", "nothing", "reopen", "snapshot", "index", "unindex"),
});

test("a chain behaves like a buffer under overlapping requests, snapshots and reopenings", async () => {
  const at = scratch();
  let files = 0;
  const property = fc.asyncProperty(
    layouts,
    fc.boolean(),
    fc.array(step, { minLength: 3, maxLength: 8 }),
    async (options, onRaw, steps) => {
      let model = Buffer.alloc(SIZE);
      let top = at(`${files++}.qcow2`);
      const backing = onRaw ? at(`${files++}.raw`) : undefined;
      if (backing) writeFileSync(backing, noise(2_000_001).copy(model) && model.subarray(0, 2_000_001));
      await create(top, { format: "qcow2", size: SIZE, options, backing });
      const tops = [top];
      const open = () => openDisk(top, { cacheSize: 8192 });
      const pushTop = (image) => {
        top = at(`${files++}.qcow2`);
        tops.push(top);
        return snapshot(image, top);
      };

      let disk = await open();
      for (const [number, { batch, during, after }] of steps.entries()) {
        const requests = batch.map((each, i) => ({ ...each, bytes: effectOf(each, `${number} ${i}`) }));
        const changes = requests.filter(({ bytes }) => bytes);
        const live = during === "snapshot" ? pushTop(disk) : undefined;
        const replies = await Promise.all(requests.map((each) => send(disk, each, each.bytes)));
        await live;
        for (const [i, reply] of replies.entries()) {
          if (reply) expectExplained(reply, requests[i].range.offset, model, changes, true);
        }
        const now = await readDisk(disk);
        expectExplained(now, 0, model, changes, false);
        model = now;

        const quick = Buffer.alloc(batch[0].range.length, 0xee);
        const { offset } = batch[0].range;
        if (disk.tryRead(offset, quick, 0, quick.length))
          expectSameBytes(quick, model.subarray(offset, offset + quick.length));
        for await (const { offset, length, zero } of allExtents(disk)) {
          if (zero) expect(isZero(model, offset, offset + length)).toBe(true);
        }

        if (after === "nothing") continue;
        await disk.close();
        if (after === "snapshot") await pushTop(top);
        if (after === "index" && !(options.version === 2 && tops.length === 1)) await buildIndex(top);
        if (after === "unindex") await removeIndex(top);
        if (after === "snapshot") expect((await info(top)).svd.index).toBe("valid");
        disk = await open();
        expectSameBytes(await readDisk(disk), model);
      }
      await disk.close();
      for (const layer of tops) await qemu.check(layer);
      expectSameBytes(await qemu.read(top), model);
    },
  );
  await fc.assert(property, { numRuns: Number(process.env.SVD_RUNS ?? 40), endOnFailure: true });
});
