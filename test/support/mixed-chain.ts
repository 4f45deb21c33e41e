// Random chains that mix every kind of layer, made by QEMU.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, relative } from "node:path";
import fc from "fast-check";
import { buildIndex } from "../../tools/edit/index-image.js";
import { noise } from "./bytes.js";
import { qemu } from "./qemu.js";

export const MIXED_SIZES = [5 * 2 ** 20, 5 * 2 ** 20, 5 * 2 ** 20 + 1536, 3 * 2 ** 20 - 512, 100 * 1024];

export const layerOptions = fc.constantFrom(
  "cluster_size=64k",
  "cluster_size=64k",
  "cluster_size=512",
  "cluster_size=4k,refcount_bits=4",
  "cluster_size=16k,compat=0.10",
  "cluster_size=16k,extended_l2=on",
  "cluster_size=128k,extended_l2=on",
  "cluster_size=1M",
);

export const guestChange = fc.record({
  kind: fc.constantFrom("data", "data", "data", "zero", "zeroData", "compressed"),
  /** In thousandths of the disk. */
  place: fc.oneof(fc.nat(999), fc.nat(60), fc.constant(999)),
  sectors: fc.oneof(fc.integer({ min: 1, max: 20 }), fc.integer({ min: 100, max: 2000 })),
  pattern: fc.integer({ min: 1, max: 255 }),
});

/** The qemu-io command for a change. A compressed write must be of one whole cluster. */
export function ioCommand({ kind, place, sectors, pattern }, size, clusterSize) {
  const unit = kind === "compressed" ? clusterSize : 512;
  const offset = Math.floor((size * place) / 1000 / unit) * unit;
  const length = Math.min(size - offset, kind === "compressed" ? clusterSize : sectors * 512);
  const how = { data: `-P ${pattern}`, zero: "-z -u", zeroData: "-P 0", compressed: `-c -P ${pattern}` }[kind];
  return `write -q ${how} ${offset} ${length}`;
}

export const mixedChain = fc.record({
  rawBase: fc.boolean(),
  layers: fc.array(
    fc.record({
      options: layerOptions,
      size: fc.constantFrom(...MIXED_SIZES),
      folder: fc.constantFrom(".", ".", "other folder"),
      changes: fc.array(guestChange, { maxLength: 6 }),
      internalSnapshot: fc.constantFrom(false, false, false, false, false, true),
      indexed: fc.boolean(),
    }),
    { minLength: 3, maxLength: 5 },
  ),
});

/** Returns the paths, base first. */
export async function makeMixedChain(folder, { rawBase, layers }) {
  const paths = [];
  mkdirSync(`${folder}/other folder`, { recursive: true });
  if (rawBase) {
    paths.push(`${folder}/base.raw`);
    writeFileSync(paths[0], noise(4_000_001).fill(0, 500_000, 900_000));
  }
  for (const [number, layer] of layers.entries()) {
    const { options, size, changes } = layer;
    const path = `${folder}/${layer.folder}/${number}.qcow2`;
    const below = paths.at(-1);
    const backing = below && relative(dirname(path), below);
    await qemu.create(path, { size, options, backing, backingFormat: below?.endsWith(".raw") ? "raw" : "qcow2" });
    const [, count, suffix] = /cluster_size=(\d+)(\w?)/.exec(options);
    const clusterSize = count * { "": 1, k: 1024, M: 2 ** 20 }[suffix];
    // QEMU compresses only into a cluster that is not allocated.
    const compressed = changes.filter(({ kind }) => kind === "compressed").slice(0, 1);
    const ordered = [...compressed, ...changes.filter(({ kind }) => kind !== "compressed")];
    if (ordered.length > 0) await qemu.io(path, ...ordered.map((change) => ioCommand(change, size, clusterSize)));
    const version3 = !options.includes("compat=0.10");
    if (layer.internalSnapshot && version3) await qemu.img("snapshot", "-c", "kept", path);
    if (layer.indexed && below && version3 && clusterSize > 512) await buildIndex(path);
    paths.push(path);
  }
  return paths;
}
