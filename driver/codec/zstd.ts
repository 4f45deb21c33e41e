// Zstandard, which Node 20 lacks. The system's libzstd is faster than WASM and runs on the thread pool, so it comes
// first; WASM keeps a system without it working.
import { SvdError } from "../../format/error.js";
import type { ZstdEngine } from "./zstd-engine.js";
import { firstFrame } from "./zstd-frame.js";

export interface Zstd {
  /** One frame. `source` must not change until the call returns. */
  compress(source: Buffer, level?: number): Promise<Buffer>;
  /**
   * Unpacks the first frame of `source`, ignoring what follows it, and returns the number of bytes produced.
   * A frame that is damaged, or larger than `target`, is CORRUPT.
   */
  decompress(source: Buffer, target: Buffer): Promise<number>;
}

const DEFAULT_LEVEL = 3;

export function zstdOn(engine: ZstdEngine): Zstd {
  return {
    compress: (source, level = DEFAULT_LEVEL) => engine.compress(source, level),
    async decompress(source, target) {
      const frame = firstFrame(source, target.length);
      const produced = frame && (await engine.decompress(frame, target));
      if (produced !== undefined) return produced;
      throw new SvdError("CORRUPT", `zstd data is damaged, or holds more than ${target.length} bytes`);
    },
  };
}

let loaded: Promise<Zstd> | undefined;

export function loadZstd(): Promise<Zstd> {
  loaded ??= import("./zstd-native.js")
    .then(({ loadNativeEngine }) => loadNativeEngine())
    .catch(async () => (await import("./zstd-wasm.js")).loadWasmEngine())
    .then(zstdOn);
  return loaded;
}
