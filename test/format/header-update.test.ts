import fc from "fast-check";
import { expect, test } from "vitest";
import { decodeHeader, EXTENSION, encodeHeader, withBacking, withExtension } from "../../format/qcow2/header.js";
import { planHeaderUpdate } from "../../format/qcow2/header-update.js";
import { newHeader } from "../../tools/new-image/header.js";

const headers = fc
  .record({
    name: fc.string({ maxLength: 1023, size: "max" }),
    featureNames: fc.boolean(),
    unknown: fc.option(fc.integer({ min: 1, max: 500 }), { nil: undefined, freq: 2 }),
  })
  .map(({ name, featureNames, unknown }) => {
    let header = withBacking(newHeader(2 ** 20, { clusterSize: 4096 }), name, "qcow2");
    header = withExtension(header, EXTENSION.featureNames, featureNames ? Buffer.alloc(384, 1) : undefined);
    return withExtension(header, 0x1234, unknown && Buffer.alloc(unknown, 2));
  });

const essence = (header) => withExtension(header, EXTENSION.featureNames, undefined);

test("a header is the old one until sector 0 is written, and the new one after", () => {
  let planned = 0;
  const property = fc.property(headers, headers, (before, after) => {
    const cluster = Buffer.alloc(4096);
    const nameOffset = encodeHeader(before, 0).length;
    encodeHeader(before, nameOffset).copy(cluster);
    before.backingName?.copy(cluster, nameOffset);
    const update = planHeaderUpdate(decodeHeader(Buffer.from(cluster)), after);
    if (!update) {
      expect(encodeHeader(essence(after), 0).length).toBeGreaterThan(512);
      return;
    }
    planned++;
    update.name?.bytes.copy(cluster, update.name.hostOffset);
    expect(decodeHeader(cluster).header).toEqual(before);
    expect(update.sector.length).toBe(512);
    update.sector.copy(cluster);
    expect(essence(decodeHeader(cluster).header)).toEqual(essence(after));
  });
  fc.assert(property, { numRuns: 200 });
  expect(planned).toBeGreaterThan(100);
});
