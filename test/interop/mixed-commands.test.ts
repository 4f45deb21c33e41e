import { readFileSync, rmSync } from "node:fs";
import { dirname, relative } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { convert } from "../../tools/copy/convert.js";
import { buildIndex, removeIndex } from "../../tools/edit/index-image.js";
import { compare } from "../../tools/inspect/compare.js";
import { diff } from "../../tools/inspect/diff.js";
import { info } from "../../tools/inspect/info.js";
import { map } from "../../tools/inspect/map.js";
import { measure } from "../../tools/inspect/measure.js";
import { parseImageOptions } from "../../tools/new-image/options.js";
import { expectSameBytes } from "../support/bytes.js";
import { layerOptions, makeMixedChain, mixedChain } from "../support/mixed-chain.js";
import { attempt } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const RUNS = Number(process.env.SVD_RUNS ?? 12);
const qemuJson = async (...args) => JSON.parse(await qemu.img(...args, "--output=json"));

async function ourMap(path) {
  const entries = [];
  for await (const { filename: _, ...entry } of map(path)) entries.push(entry);
  return entries;
}

const forMixedChains = (extra, check) =>
  fc.assert(
    fc.asyncProperty(mixedChain, extra, async (recipe, drawn) => {
      const at = scratch();
      await check(await makeMixedChain(at(), recipe), drawn, at);
      rmSync(at(), { recursive: true });
    }),
    { numRuns: RUNS, endOnFailure: true },
  );

test("convert, map and measure see a mixed chain as QEMU does, with and without indexes", async () => {
  let indexed = 0;
  await forMixedChains(fc.tuple(layerOptions, fc.boolean()), async (paths, [options, forgetFormat], at) => {
    const top = paths.at(-1);
    if (forgetFormat) {
      // qemu-img no longer writes an image without the format, so the extension gets a type that nobody knows.
      const extensionAt = readFileSync(top).indexOf(Buffer.from("e2792aca", "hex"));
      await attempt("qemu-io", ["-f", "raw", "-c", `write -P 0x7e ${extensionAt} 4`, top]);
      expect(await qemu.info(top)).not.toHaveProperty("backing-filename-format");
    }
    const content = await qemu.read(top);
    const agree = async () => {
      await convert(top, at("flat.raw"));
      expectSameBytes(readFileSync(at("flat.raw")), content);
      expect(await ourMap(top)).toEqual(await qemuJson("map", top));
      expect(await measure(top, { targetFormat: "qcow2", options: parseImageOptions([options]) })).toEqual(
        await qemuJson("measure", "-O", "qcow2", "-o", options, top),
      );
    };
    await agree();
    for (const path of paths.filter((path) => path.endsWith(".qcow2"))) await removeIndex(path);
    await agree();
    if ((await qemu.info(top))["format-specific"].data.compat === "0.10") return;
    await buildIndex(top);
    expect((await info(top)).svd.index).toBe("valid");
    indexed++;
    await agree();
  });
  expect(indexed).toBeGreaterThan(RUNS / 2);
});

test("any qcow2 made from a mixed chain checks clean, and QEMU finds it equal", async () => {
  const request = fc.record({
    options: layerOptions,
    compress: fc.boolean(),
    overlay: fc.boolean(),
    outOfOrder: fc.boolean(),
    sparseBytes: fc.constantFrom(undefined, undefined, 0, 512, 1 << 20),
  });
  await forMixedChains(request, async (paths, { options, overlay, ...rest }, at) => {
    const [below, top] = paths.slice(-2);
    const target = at("out.qcow2");
    const backing = overlay ? relative(dirname(target), below) : undefined;
    await convert(top, target, { ...rest, targetFormat: "qcow2", options: parseImageOptions([options]), backing });
    await qemu.check(target);
    expectSameBytes(await qemu.read(target), await qemu.read(top));
  });
});

test("compare finds the sector that qemu-img finds, and diff misses no byte that differs", async () => {
  await forMixedChains(fc.tuple(fc.nat(5), fc.nat(5)), async (paths, picks) => {
    const [a, b] = picks.map((pick) => paths[pick % paths.length]);
    const { stdout } = await attempt("qemu-img", ["compare", a, b]);
    const offset = /mismatch at offset (\d+)/.exec(stdout)?.[1];
    // QEMU counts sectors from the start of a run, which in a raw file's padding is no whole sector.
    expect((await compare(a, b)).difference?.offset).toBe(offset && offset - (offset % 512));

    const contents = [await qemu.read(a), await qemu.read(b)];
    const [patched, wanted] = contents.map((bytes) =>
      Buffer.concat([bytes], Math.max(...contents.map((each) => each.length))),
    );
    for (const { start, length, zero } of await diff(a, b)) {
      if (zero) patched.fill(0, start, start + length);
      else wanted.copy(patched, start, start, start + length);
    }
    expectSameBytes(patched, wanted);
  });
});
