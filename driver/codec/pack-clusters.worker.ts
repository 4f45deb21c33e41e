// Compresses clusters where they lie, in memory shared with the main thread.
import { createRequire } from "node:module";
import { parentPort, workerData } from "node:worker_threads";
import { deflateRawSync } from "node:zlib";
import type Koffi from "koffi";
import type { PackerSettings } from "./pack-clusters.js";

/** QEMU inflates with a window of 4 KiB. */
const DEFLATE = { level: 6, windowBits: 12, memLevel: 9 };
/** One below QEMU's: a sixth less time for about 1.5% more bytes. */
const ZSTD_LEVEL = 2;

/** What it returns is good until the next call. */
type Compress = (cluster: Buffer) => Buffer | Promise<Buffer>;

const { type, clusterSize } = workerData as PackerSettings;

/** Unlike the shared engine, it makes no trip through the thread pool, which costs a tenth of the work itself. */
function bindZstd(): Compress {
  const koffi: typeof Koffi = createRequire(import.meta.url)("koffi");
  const library = koffi.load("libzstd.so.1");
  const compress = library.func("intptr_t ZSTD_compressCCtx(void *, void *, size_t, const void *, size_t, int)");
  const context = library.func("void *ZSTD_createCCtx()")();
  if (!context) throw new Error("no memory for a zstd context");
  const packed = Buffer.allocUnsafeSlow(2 * clusterSize);
  return (cluster) => {
    const size = Number(compress(context, packed, packed.length, cluster, cluster.length, ZSTD_LEVEL));
    return size < 0 ? cluster : packed.subarray(0, size);
  };
}

async function loadCompressor(): Promise<Compress> {
  if (type === "zlib") return (cluster) => deflateRawSync(cluster, DEFLATE);
  try {
    return bindZstd();
  } catch {
    const zstd = await (await import("./zstd.js")).loadZstd();
    return (cluster) => zstd.compress(cluster, ZSTD_LEVEL);
  }
}

const compress = await loadCompressor();

async function pack(shared: Uint8Array): Promise<void> {
  const sizes: number[] = [];
  for (let at = 0; at < shared.length; at += clusterSize) {
    const cluster = Buffer.from(shared.buffer, shared.byteOffset + at, clusterSize);
    const packed = await compress(cluster);
    sizes.push(packed.length < clusterSize ? packed.copy(cluster) : clusterSize);
  }
  parentPort?.postMessage(sizes);
}

// Answers must come in the order of the questions.
let queue = Promise.resolve();
parentPort?.on("message", (shared: Uint8Array) => {
  queue = queue.then(() => pack(shared));
});
