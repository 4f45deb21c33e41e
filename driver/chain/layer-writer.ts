import type { ZeroOptions } from "../disk.js";
import type { View } from "../qcow2/data-writes.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import type { Layer } from "./layer.js";

/** Changes one layer, of either format. The caller holds the locks. */
export interface LayerWriter {
  readonly layer: Layer;
  tryWrite(offset: number, source: Buffer, start: number, length: number): boolean;
  write(offset: number, source: Buffer, view: View): Promise<void>;
  zero(offset: number, length: number, options: ZeroOptions, view: View): Promise<void>;
  discard(offset: number, length: number, view: View): Promise<void>;
  flush(): Promise<void>;
  /** The last flush. After a failure it may be called again. */
  finish(): Promise<void>;
}

/** The layer's files must be open for writing. */
export async function openWriter(layer: Layer): Promise<LayerWriter> {
  if (layer.format === "qcow2") return Qcow2Writer.open(layer);
  const { disk } = layer;
  return {
    layer,
    tryWrite: (offset, source, start, length) => disk.tryWrite?.(offset, source, start, length) ?? false,
    write: (offset, source) => disk.write(offset, source),
    zero: (offset, length, options) => disk.zero(offset, length, options),
    discard: (offset, length) => disk.discard(offset, length),
    flush: () => disk.flush(),
    finish: () => disk.flush(),
  };
}

/** Finishes a writer, and leaves its layer read-only, with a stamp, and open to other readers. */
export async function freeze(writer: LayerWriter): Promise<void> {
  await writer.finish();
  for (const file of writer.layer.files) file.descriptor.forbidWriting();
}
