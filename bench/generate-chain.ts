// Makes chains for benchmarks, tests and the demo. The content depends on the seed, not on the depth.
import { mkdirSync } from "node:fs";
import { basename, join } from "node:path";
import type { Disk } from "../driver/disk.js";
import { host } from "../driver/host/calls.js";
import { closing, type JobOptions } from "../driver/job.js";
import { isZero, KiB, MiB } from "../format/units.js";
import { makeImage } from "../tools/new-image/make-image.js";
import { openDisk } from "../tools/open/open.js";
import { snapshot } from "../tools/snapshot/snapshot.js";
import { noise } from "./noise.js";

const CLUSTER_SIZE = 64 * KiB;

export interface ChainRecipe extends Pick<JobOptions, "onProgress"> {
  folder: string;
  depth: number;
  size: number;
  /** The share of clusters that hold data. Default: 0.9. */
  fill?: number;
  /** `even` deals the clusters out at random, and is the default; `clustered` gives each layer one stretch. */
  spread?: "even" | "clustered";
  /** True, the default, makes each layer by a snapshot. False makes plain overlays, as QEMU would. */
  index?: boolean;
  seed?: number;
  /** The content of the disk, in place of random bytes. */
  source?: Disk;
}

export function layerPath(folder: string, layerIndex: number): string {
  return join(folder, `layer-${String(layerIndex).padStart(5, "0")}.qcow2`);
}

/** The clusters of each layer, ascending. */
function deal({ depth, size, fill = 0.9, spread = "even", seed = 1, source }: ChainRecipe): number[][] {
  const clusters = Math.ceil(size / CLUSTER_SIZE);
  const dice = noise(clusters * 8, `layers ${seed}`);
  const layers = Array.from({ length: depth }, (): number[] => []);
  for (let cluster = 0; cluster < clusters; cluster++) {
    if (!source && dice.readUInt32BE(cluster * 8) >= fill * 2 ** 32) continue;
    const place = spread === "even" ? dice.readUInt32BE(cluster * 8 + 4) / 2 ** 32 : cluster / clusters;
    layers[Math.floor(place * depth)].push(cluster);
  }
  return layers;
}

/** Returns the path of the top. Such a chain can be made again, so the process skips all flushes meanwhile. */
export async function generateChain(recipe: ChainRecipe): Promise<string> {
  const { sync, syncFolder } = host;
  host.sync = host.syncFolder = async () => {};
  try {
    return await writeLayers(recipe);
  } finally {
    Object.assign(host, { sync, syncFolder });
  }
}

async function writeLayers(recipe: ChainRecipe): Promise<string> {
  const { folder, depth, size, index = true, seed = 1, source, onProgress } = recipe;
  mkdirSync(folder, { recursive: true });
  const layers = deal(recipe);
  const content = noise(MiB + CLUSTER_SIZE, `content ${seed}`);
  const buffer = Buffer.alloc(CLUSTER_SIZE);
  const fillLayer = async (disk: Disk, layerIndex: number): Promise<void> => {
    for (const cluster of layers[layerIndex]) {
      const offset = cluster * CLUSTER_SIZE;
      const bytes = buffer.subarray(0, size - offset);
      if (source) await source.read(offset, bytes);
      else {
        content.copy(bytes, 0, (cluster * 4099) % MiB);
        bytes.writeDoubleBE(offset);
      }
      if (!isZero(bytes)) await disk.write(offset, bytes);
    }
    onProgress?.({ done: layerIndex + 1, total: depth });
  };

  for (let i = 0; i < (index ? 1 : depth); i++) {
    const backing = i > 0 ? { name: basename(layerPath(folder, i - 1)), format: "qcow2" as const } : undefined;
    // Whole clusters need nothing from below, so the backing chain stays closed.
    await makeImage(layerPath(folder, i), { format: "qcow2", size, backing, durable: false }, (disk) =>
      fillLayer(disk, i),
    );
  }
  if (index) {
    await closing(await openDisk(layerPath(folder, 0)), async (disk) => {
      for (let i = 1; i < depth; i++) {
        await snapshot(disk, layerPath(folder, i));
        await fillLayer(disk, i);
      }
    });
  }
  return layerPath(folder, depth - 1);
}
