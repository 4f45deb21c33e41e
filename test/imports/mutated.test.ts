import { closeSync, openSync, readdirSync, readFileSync, truncateSync, writeFileSync, writeSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { convert, openDisk } from "../../src/index.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { cowdExtent, descriptor, makeForeign, sampleContent, seSparseExtent } from "../support/foreign.js";
import { run } from "../support/process.js";
import { scratch } from "../support/scratch.js";

const numRuns = Number(process.env.SVD_RUNS ?? 60);
const CONTENT = sampleContent(1 << 19);
/** Another power of two there makes another sound image. */
const GRAIN_SIZE_OFFSET = 20;
const SECTORS = CONTENT.length / 512;

const byQemu = (kind) => async (at) => [await makeForeign(at, kind, CONTENT), kind.split(" ")[0]];
const esxi = (type, extent) => (at) => {
  writeFileSync(at("extent"), extent());
  writeFileSync(at("disk"), descriptor({}, `RW ${SECTORS} ${type} "extent"`));
  return [at("extent"), "vmdk", at("disk")];
};
const packed = (program, extension) => async (at) => {
  await run(program, ["-q", await makeForeign(at, "qcow2", CONTENT)]);
  return [at(`disk.qcow2.${extension}`), "qcow2"];
};

// `proof` marks the kinds in which a checksum or a second copy covers every byte that is changed here, but `unproven`.
const KINDS = {
  "sparse VMDK": { make: byQemu("vmdk"), proof: true, unproven: GRAIN_SIZE_OFFSET },
  "stream-optimized VMDK": { make: byQemu("vmdk subformat=streamOptimized") },
  "our own VMDK": {
    async make(at) {
      writeFileSync(at("raw"), CONTENT);
      await convert(at("raw"), at("disk"), { targetFormat: "vmdk" });
      return [at("disk"), "vmdk"];
    },
  },
  vmfsSparse: { make: esxi("VMFSSPARSE", () => cowdExtent(CONTENT, [[0, SECTORS]])) },
  SEsparse: { make: esxi("SESPARSE", () => seSparseExtent(CONTENT, [[0, SECTORS / 8]], [])) },
  VHDX: { make: byQemu("vhdx block_size=1M") },
  "dynamic VHD": { make: byQemu("vpc force_size=on") },
  "fixed VHD": { make: byQemu("vpc subformat=fixed,force_size=on"), proof: true },
  VDI: { make: byQemu("vdi") },
  xz: { make: packed("xz", "xz"), proof: true },
  gzip: { make: packed("gzip", "gz"), proof: true },
  zstd: { make: packed("zstd", "zst"), proof: true },
  bzip2: { make: packed("bzip2", "bz2"), proof: true },
};

/** The first megabyte, or undefined after a refusal that a user could act on. */
async function readOrRefusal(path, format) {
  try {
    const disk = await openDisk(path, { format, readOnly: true });
    return await closing(disk, () => readDisk(disk, 0, Math.min(disk.size, 1 << 20)));
  } catch (error) {
    expect(error).toBeInstanceOf(SvdError);
    // Anything unforeseen, such as a RangeError, would have become IO.
    expect(error.code, error.stack).not.toBe("IO");
    expect(error.file).toBeDefined();
    return undefined;
  }
}

/** The offsets of the bytes that are in use, outside the sectors that hold the guest's data as it is. */
function metadataOffsets(file) {
  const offsets = [];
  for (let at = 0; at < file.length; at += 512) {
    const sector = file.subarray(at, at + 512);
    if (CONTENT.includes(sector)) continue;
    for (let i = 0; i < sector.length; i += 4) if (sector.subarray(i, i + 4).some(Boolean)) offsets.push(at + i);
  }
  // A few sectors of headers would drown among compressed data.
  return offsets.length > 1000 ? [...offsets.slice(0, 300), ...offsets.slice(-100), offsets[500]] : offsets;
}

test.for(Object.entries(KINDS))("a changed or cut-off %s is refused or read, never a crash", async ([, kind]) => {
  const [path, format, top = path] = await kind.make(scratch());
  const file = readFileSync(path);
  expectSameBytes(await readOrRefusal(top, format), CONTENT);
  const descriptorsBefore = readdirSync("/proc/self/fd").length;
  const fd = openSync(path, "r+");
  const places = fc.tuple(fc.constantFrom(...metadataOffsets(file)), fc.nat(3)).map(([word, byte]) => word + byte);
  const values = fc.oneof(fc.constantFrom(0, 1, 0x80, 0xff), fc.nat(255));
  let refusals = 0;
  await fc.assert(
    fc.asyncProperty(places, values, async (place, value) => {
      const at = Math.min(place, file.length - 1);
      writeSync(fd, Buffer.of(value), 0, 1, at);
      const content = await readOrRefusal(top, format).finally(() => writeSync(fd, file, at, 1, at));
      if (!content) refusals++;
      else if (kind.proof && at !== kind.unproven) expectSameBytes(content, CONTENT);
    }),
    { numRuns },
  );
  expect(refusals).toBeGreaterThan(0);
  for (const share of [0.999, 0.99, 0.9, 0.5, 0.1, 0.01, 0.0001]) {
    truncateSync(path, Math.floor(file.length * share));
    const content = await readOrRefusal(top, format);
    if (content) expectSameBytes(content, CONTENT);
  }
  closeSync(fd);
  expect(readdirSync("/proc/self/fd")).toHaveLength(descriptorsBefore);
});
