// Images for the scenarios to start from. Small clusters make tables fill and grow early.

import { closing } from "../../../driver/job.js";
import { KiB } from "../../../format/units.js";
import { create, openDisk, snapshot } from "../../../src/index.js";
import { noise } from "../../support/bytes.js";

export const SIZE = 256 * KiB;
export const SMALL = { clusterSize: 4 * KiB };
/** A refcount block counts 32 KiB, and one cluster of refcount table 2 MiB. */
export const TINY = { clusterSize: 512, refcountBits: 64 };

export async function fill(path, ...ranges) {
  await closing(await openDisk(path), async (disk) => {
    for (const [offset, length] of ranges) await disk.write(offset, noise(length, `${path.slice(-9)} ${offset}`));
  });
}

/** Layers 0.qcow2, 1.qcow2 and so on, each with an index and with data that partly hides what is below. */
export const chainOf =
  (depth, options = SMALL) =>
  async (at) => {
    await create(at("0.qcow2"), { format: "qcow2", size: SIZE, options });
    for (let i = 0; i < depth; i++) {
      if (i > 0) await snapshot(at(`${i - 1}.qcow2`), at(`${i}.qcow2`));
      await closing(await openDisk(at(`${i}.qcow2`)), (disk) => disk.zero((32 + 40 * i) * KiB, 8 * KiB));
      await fill(at(`${i}.qcow2`), [i * 9 * KiB, 21 * KiB], [(70 + i * 40) * KiB, 6 * KiB], [SIZE - 3 * KiB, 512 + i]);
    }
  };
