// Counts how many disks hold each chunk. The records go through temporary files, so memory does not grow with them.
import { appendFile, mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { toSvdError } from "../../format/error.js";
import { KiB } from "../../format/units.js";
import { hashPrefix, sortRecords } from "./sorted.js";

/** Chunks are told apart by this many bytes of their hashes. A rare collision only miscounts. */
export const CENSUS_PREFIX_SIZE = 6;
/** The prefix, then the disk's number in 16 bits. */
const RECORD_SIZE = 8;
const DISK_NUMBERS = 2 ** 16;
const PARTITIONS = 256;
const BUFFER_SIZE = 32 * KiB;

export class Census {
  readonly #folder: string;
  readonly #partitions = Array.from({ length: PARTITIONS }, () => ({ buffer: Buffer.alloc(BUFFER_SIZE), used: 0 }));
  readonly #spilled = new Set<number>();

  private constructor(folder: string) {
    this.#folder = folder;
  }

  static async take<T>(use: (census: Census) => Promise<T>): Promise<T> {
    const folder = await mkdtemp(join(tmpdir(), "svd-census-")).catch((error) => Promise.reject(toSvdError(error)));
    try {
      return await use(new Census(folder));
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  }

  /** One call at a time. */
  async add(diskNumber: number, hashes: Iterable<string>): Promise<void> {
    for (const hash of hashes) {
      const index = hash.charCodeAt(0);
      const partition = this.#partitions[index];
      const at = partition.buffer.writeUIntBE(hashPrefix(hash, CENSUS_PREFIX_SIZE), partition.used, CENSUS_PREFIX_SIZE);
      partition.used = partition.buffer.writeUInt16BE(diskNumber % DISK_NUMBERS, at);
      if (partition.used < BUFFER_SIZE) continue;
      const file = this.#fileOf(index);
      await appendFile(file, partition.buffer).catch((error) => Promise.reject(toSvdError(error, file)));
      this.#spilled.add(index);
      partition.used = 0;
    }
  }

  /** The ascending prefixes of up to `limit` chunks: those that the most disks share, and at least two. */
  async mostShared(limit: number): Promise<Float64Array> {
    const histogram: number[] = [];
    await this.#tally((_, disks) => {
      histogram[disks] = (histogram[disks] ?? 0) + 1;
    });
    // All that are shared by more than `threshold` disks fit, and `room` of those at it.
    let [threshold, room] = [histogram.length - 1, limit];
    while (threshold > 2 && (histogram[threshold] ?? 0) <= room) room -= histogram[threshold--] ?? 0;
    if (threshold < 2) return new Float64Array();
    const chosen = new Float64Array(limit - room + Math.min(room, histogram[threshold] ?? 0));
    let count = 0;
    await this.#tally((prefix, disks) => {
      if (disks > threshold || (disks === threshold && room-- > 0)) chosen[count++] = prefix;
    });
    return chosen;
  }

  /** Visits each distinct prefix, ascending. */
  async #tally(visit: (prefix: number, disks: number) => void): Promise<void> {
    for (const [index, { buffer, used }] of this.#partitions.entries()) {
      const spilled = this.#spilled.has(index) ? [await readFile(this.#fileOf(index))] : [];
      const records = Buffer.concat([...spilled, buffer.subarray(0, used)]);
      sortRecords(records);
      const prefixAt = (at: number): number => records.readUIntBE(at, CENSUS_PREFIX_SIZE);
      for (let at = 0; at < records.length; ) {
        const prefix = prefixAt(at);
        let disks = 0;
        for (let last = -1; at < records.length && prefixAt(at) === prefix; at += RECORD_SIZE) {
          const disk = records.readUInt16BE(at + CENSUS_PREFIX_SIZE);
          if (disk !== last) disks++;
          last = disk;
        }
        visit(prefix, disks);
      }
    }
  }

  #fileOf(index: number): string {
    return join(this.#folder, String(index));
  }
}
