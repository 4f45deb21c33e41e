// Zstandard, which Node 20 lacks. The system's libzstd is faster than WASM and runs on the thread pool, so it comes
// first; WASM keeps a system without it working.
import { SvdError } from "../../format/error.js";
import type { ZstdEngine } from "./zstd-engine.js";
import { firstFrame, pastSkippableFrames } from "./zstd-frame.js";

export interface Zstd {
  /** One frame. `source` must not change until the call returns. The result lies in `room`, if that is ample. */
  compress(source: Buffer, level?: number, room?: Buffer): Promise<Buffer>;
  /**
   * Unpacks the first frame of `source`, ignoring what follows it, and returns the number of bytes produced.
   * A frame that is damaged, or larger than `target`, is CORRUPT.
   */
  decompress(source: Buffer, target: Buffer): Promise<number>;
  /** Unpacks frame after frame until `target` is full or no frame follows. As in QEMU, the last may not reach past it. */
  fill(source: Buffer, target: Buffer): Promise<number>;
}

const DEFAULT_LEVEL = 3;
/** One for each sector of the largest cluster. Each costs a call, and may be empty. */
const MOST_FRAMES = 4096;

export function zstdOn(engine: ZstdEngine): Zstd {
  const unpack = async (frame: Buffer | undefined, target: Buffer): Promise<number> => {
    const produced = frame && (await engine.decompress(frame, target));
    if (produced !== undefined) return produced;
    throw new SvdError("CORRUPT", `zstd data is damaged, or holds more than ${target.length} bytes`);
  };
  return {
    compress: (source, level = DEFAULT_LEVEL, room = undefined) => engine.compress(source, level, room),
    decompress: (source, target) => unpack(firstFrame(source, target.length), target),
    async fill(source, target) {
      let [rest, done] = [source, 0];
      for (let frames = 0; done < target.length; frames++) {
        if (frames === MOST_FRAMES) throw new SvdError("CORRUPT", `zstd data has more than ${MOST_FRAMES} frames`);
        rest = pastSkippableFrames(rest);
        const frame = firstFrame(rest, target.length - done);
        if (!frame && frames > 0) break;
        done += await unpack(frame, target.subarray(done));
        rest = rest.subarray(frame?.length);
      }
      return done;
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
