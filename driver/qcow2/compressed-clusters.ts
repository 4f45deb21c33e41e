import { SvdError } from "../../format/error.js";
import type { CompressionType } from "../../format/qcow2/header.js";
import { once } from "../concurrency/once.js";
import type { HostFile } from "../host/file.js";
import { type SliceCache, SliceSet } from "../slice-cache.js";

type Decompress = (source: Buffer, target: Buffer) => Promise<number>;

const DECOMPRESSORS: Record<CompressionType, () => Promise<Decompress>> = {
  zlib: async () => (await import("../codec/deflate.js")).inflate,
  zstd: async () => (await (await import("../codec/zstd.js")).loadZstd()).fill,
};

/** Reads the compressed clusters of one file. A cluster read in part is cached, since its rest is wanted next. */
export class CompressedClusters {
  readonly #file: HostFile;
  readonly #clusterSize: number;
  readonly #loadDecompressor: () => Promise<Decompress>;
  /** By host offset. */
  readonly cached: SliceSet;

  constructor(file: HostFile, clusterSize: number, type: CompressionType, cache: SliceCache) {
    this.#file = file;
    this.#clusterSize = clusterSize;
    this.#loadDecompressor = once(DECOMPRESSORS[type]);
    this.cached = new SliceSet(cache);
  }

  tryRead(hostOffset: number, guestOffset: number, target: Buffer, start: number, length: number): boolean {
    const from = guestOffset % this.#clusterSize;
    return this.cached.peek(hostOffset)?.bytes.copy(target, start, from, from + length) === length;
  }

  async read(hostOffset: number, sizeBytes: number, guestOffset: number, target: Buffer): Promise<void> {
    if (target.length === this.#clusterSize) {
      await this.#unpack(hostOffset, sizeBytes, target);
      return;
    }
    const load = (): Promise<Buffer> => this.#unpack(hostOffset, sizeBytes, Buffer.allocUnsafeSlow(this.#clusterSize));
    (await this.cached.get(hostOffset, load)).bytes.copy(target, 0, guestOffset % this.#clusterSize);
  }

  async #unpack(hostOffset: number, sizeBytes: number, cluster: Buffer): Promise<Buffer> {
    const decompress = await this.#loadDecompressor();
    const packed = Buffer.allocUnsafe(sizeBytes);
    // The file may end inside the last sector.
    const count = hostOffset < this.#file.size ? await this.#file.read(hostOffset, packed) : 0;
    let reason = "it holds less than a cluster";
    try {
      if ((await decompress(packed.subarray(0, count), cluster)) === cluster.length) return cluster;
    } catch (error) {
      if (!(error instanceof SvdError)) throw error;
      reason = error.message;
    }
    if (count < sizeBytes) throw this.#file.cutShort("a compressed cluster", hostOffset);
    throw new SvdError("CORRUPT", `the compressed cluster at ${hostOffset} is damaged: ${reason}`, {
      file: this.#file.name,
    });
  }
}
