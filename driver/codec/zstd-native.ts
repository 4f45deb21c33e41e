import { availableParallelism } from "node:os";
import { promisify } from "node:util";
import { SvdError } from "../../format/error.js";
import { KiB } from "../../format/units.js";
import type { ZstdEngine } from "./zstd-engine.js";

const LIBRARY_NAMES: Partial<Record<NodeJS.Platform, string>> = { darwin: "libzstd.1.dylib", win32: "libzstd.dll" };
/** Bounds the memory in contexts, and stays far below the 256 calls that koffi queues. */
const MAX_CONTEXTS = Math.min(16, 2 * availableParallelism());
/** Output goes here first, so that a result takes only the memory that it needs. */
const SCRATCH_SIZE = 512 * KiB;

/** Lends contexts, which are costly to make and serve one call at a time. They last as long as the process. */
function contextPool<C>(create: () => C): <T>(use: (context: C) => Promise<T>) => Promise<T> {
  const idle: C[] = [];
  const waiting: ((context: C) => void)[] = [];
  let made = 0;
  const take = (): C | Promise<C> => {
    if (idle.length > 0) return idle.pop() as C;
    if (made === MAX_CONTEXTS) return new Promise((resolve) => waiting.push(resolve));
    const context = create();
    made++;
    return context;
  };
  return async (use) => {
    const context = await take();
    try {
      return await use(context);
    } finally {
      const next = waiting.shift();
      if (next) next(context);
      else idle.push(context);
    }
  };
}

/** Fails on a system without libzstd. */
export async function loadNativeEngine(): Promise<ZstdEngine> {
  const { default: koffi } = await import("koffi");
  const library = koffi.load(LIBRARY_NAMES[process.platform] ?? "libzstd.so.1");
  // These return a size_t whose top values are error codes; read as signed, an error is negative.
  const compress = promisify(
    library.func("intptr_t ZSTD_compressCCtx(void *, void *, size_t, const void *, size_t, int)").async,
  );
  const decompress = promisify(
    library.func("intptr_t ZSTD_decompressDCtx(void *, void *, size_t, const void *, size_t)").async,
  );
  const compressBound = library.func("size_t ZSTD_compressBound(size_t)");
  const maker = (name: string): (() => unknown) => {
    const create = library.func(`void *${name}()`);
    return () => {
      const context = create();
      if (!context) throw new SvdError("LIMIT", "no memory for a zstd context");
      return context;
    };
  };
  const newCompressor = maker("ZSTD_createCCtx");
  const withCompressor = contextPool(() => ({
    context: newCompressor(),
    scratch: Buffer.allocUnsafeSlow(SCRATCH_SIZE),
  }));
  const withDecompressor = contextPool(maker("ZSTD_createDCtx"));

  return {
    compress: (source, level, room) =>
      withCompressor(async ({ context, scratch }) => {
        const bound = Number(compressBound(source.length));
        const target =
          [room, scratch].find((buffer) => buffer && bound <= buffer.length) ?? Buffer.allocUnsafeSlow(bound);
        const size = Number(await compress(context, target, target.length, source, source.length, level));
        if (size < 0) throw new SvdError("IO", `zstd could not compress (error ${-size})`);
        return target === room ? room.subarray(0, size) : Buffer.from(target.subarray(0, size));
      }),
    decompress: (frame, target) =>
      withDecompressor(async (context) => {
        const size = Number(await decompress(context, target, target.length, frame, frame.length));
        return size < 0 ? undefined : size;
      }),
  };
}
