// Compressed clusters as other writers may store them.
import { constants, deflateRawSync } from "node:zlib";
import { expect, test } from "vitest";
import { loadZstd } from "../../../driver/codec/zstd.js";
import { closing } from "../../../driver/job.js";
import { openDisk } from "../../../tools/open/open.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { qcow2File } from "../../support/qcow2-file.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const CLUSTER = 65536;
const CONTENT = Buffer.alloc(CLUSTER, noise(700));
const { compress } = await loadZstd();
const frames = async (...cuts) => Promise.all(cuts.slice(1).map((end, i) => compress(CONTENT.subarray(cuts[i], end))));
const SKIPPABLE = Buffer.from("532a4d18" + "03000000" + "010203", "hex");
const deflated = (more, options) => deflateRawSync(Buffer.concat([CONTENT, more]), { windowBits: 12, ...options });

/** An image whose only cluster is `parts`, filled up to a sector with noise. */
async function imageOf(type, parts) {
  const path = await qemu.create(scratch()("image"), { size: CLUSTER, options: `compression_type=${type}` });
  await qemu.io(path, "write 0 64k");
  const file = qcow2File(path);
  const [bytes, place] = [Buffer.concat(parts), file.pointer(file.l2EntryAt(0))];
  file.write(place, Buffer.concat([bytes, noise(512)]));
  file.set(file.l2EntryAt(0), (1n << 62n) | (BigInt(Math.ceil(bytes.length / 512) - 1) << 54n) | BigInt(place));
  return path;
}
const read = async (path) => closing(await openDisk(path, { readOnly: true }), readDisk);

test.for([
  ["a deflate stream that goes on by one byte", "zlib", [deflated(Buffer.of(1))]],
  ["a deflate stream that is cut off later", "zlib", [deflated(noise(9000)).subarray(0, 4096)]],
  ["a deflate stream with no last block", "zlib", [deflated(Buffer.of(1), { finishFlush: constants.Z_SYNC_FLUSH })]],
  ["zstd frames, an empty one among them", "zstd", await frames(0, 1, 1, 40_000, CLUSTER)],
  ["skippable zstd frames", "zstd", (await frames(0, 100, CLUSTER)).flatMap((frame) => [SKIPPABLE, frame])],
  ["zstd frames before the next cluster's", "zstd", [...(await frames(0, 9, CLUSTER)), await compress(noise(99))]],
])("%s: read as QEMU reads it", async ([, type, parts]) => {
  const path = await imageOf(type, parts);
  expectSameBytes(await qemu.read(path), CONTENT);
  expectSameBytes(await read(path), CONTENT);
});

test.for([
  ["a deflate stream that is cut off early", "zlib", [deflateRawSync(noise(CLUSTER)).subarray(0, 4096)]],
  ["too few zstd frames", "zstd", await frames(0, 100, CLUSTER - 1)],
  ["a zstd frame that reaches past the cluster", "zstd", [...(await frames(0, 100)), await compress(CONTENT)]],
])("%s: refused, as by QEMU", async ([, type, parts]) => {
  const path = await imageOf(type, parts);
  await expect(qemu.read(path)).rejects.toThrow("error");
  await expect(read(path)).rejects.toMatchObject({ code: "CORRUPT", file: path });
});

test("a cluster of endless empty zstd frames is refused", async () => {
  const path = await imageOf("zstd", [...Array(5000).fill(await compress(Buffer.of())), await compress(CONTENT)]);
  await expect(read(path)).rejects.toThrow("more than 4096 frames");
});
