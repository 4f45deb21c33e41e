import type { ZstdEngine } from "./zstd-engine.js";

/** Works anywhere, but on the event loop. */
export async function loadWasmEngine(): Promise<ZstdEngine> {
  const wasm = await import("@bokuweb/zstd-wasm");
  await wasm.init();
  return {
    async compress(source, level) {
      const frame = wasm.compress(source, level);
      return Buffer.from(frame.buffer, frame.byteOffset, frame.length);
    },
    async decompress(frame, target) {
      try {
        const content = wasm.decompress(frame, { defaultHeapSize: target.length });
        target.set(content);
        return content.length;
      } catch {
        return undefined;
      }
    },
  };
}
