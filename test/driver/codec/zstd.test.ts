import { readFileSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { loadZstd, zstdOn } from "../../../driver/codec/zstd.js";
import { loadNativeEngine } from "../../../driver/codec/zstd-native.js";
import { loadWasmEngine } from "../../../driver/codec/zstd-wasm.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const engines = { libzstd: zstdOn(await loadNativeEngine()), WASM: zstdOn(await loadWasmEngine()) };
const mixed = (length, seed) => Buffer.concat([noise(length, seed), Buffer.alloc(4 * length, seed)]);

describe.each(Object.entries(engines))("zstd through %s", (_, zstd) => {
  test("reads what either engine wrote, whatever follows the frame", async () => {
    const writers = fc.constantFrom(...Object.values(engines));
    const lengths = fc.oneof(fc.nat(100), fc.nat(80_000));
    await fc.assert(
      fc.asyncProperty(writers, lengths, fc.nat(255), fc.uint8Array(), async (writer, length, seed, trailer) => {
        const content = mixed(length, seed);
        const target = Buffer.alloc(content.length + (seed % 3));
        const source = Buffer.concat([await writer.compress(content, 1 + (seed % 9)), trailer]);
        expectSameBytes(target.subarray(0, await zstd.decompress(source, target)), content);
      }),
      { numRuns: 60 },
    );
  });

  test("reads a cluster that qemu-img compressed", async () => {
    const at = scratch();
    const content = mixed(16384, 7).subarray(0, 65536);
    writeFileSync(at("raw"), content);
    await qemu.img("convert", "-c", "-f", "raw", "-O", "qcow2", "-o", "compression_type=zstd", at("raw"), at("image"));
    const image = readFileSync(at("image"));
    const target = Buffer.alloc(65536);
    expect(await zstd.decompress(image.subarray(image.indexOf("28b52ffd", 0, "hex")), target)).toBe(65536);
    expectSameBytes(target, content);
  });

  test("refuses a frame that is cut short, too large, or no frame", async () => {
    const frame = await zstd.compress(mixed(100, 1));
    const cut = Array.from(frame, (_, length) => frame.subarray(0, length));
    for (const source of [...cut, noise(100)]) {
      await expect(zstd.decompress(source, Buffer.alloc(500))).rejects.toMatchObject({ code: "CORRUPT" });
    }
    await expect(zstd.decompress(frame, Buffer.alloc(499))).rejects.toMatchObject({ code: "CORRUPT" });
  });
});

test("a thousand calls at once each get their own result", async () => {
  const zstd = await loadZstd();
  await Promise.all(
    Array.from({ length: 1000 }, async (_, seed) => {
      const target = Buffer.alloc(500);
      await zstd.decompress(await zstd.compress(mixed(100, seed)), target);
      expectSameBytes(target, mixed(100, seed));
    }),
  );
});
