import { SvdError } from "../../format/error.js";
import type { ZeroOptions } from "../disk.js";
import type { View } from "../qcow2/data-writes.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import type { Layer } from "./layer.js";

/** Changes one layer, of either format. The caller holds the locks. */
export interface LayerWriter {
  readonly layer: Layer;
  /** `view` is given if no other change to the same clusters is under way, so that they may be copied up. */
  tryWrite(offset: number, source: Buffer, start: number, length: number, view?: View): boolean;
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

/** For work on `what`, which a raw image lacks. */
export function qcow2WriterIn(writer: LayerWriter, what: string): Qcow2Writer {
  if (writer instanceof Qcow2Writer) return writer;
  throw new SvdError("UNSUPPORTED", `a raw image has no ${what}`, { file: writer.layer.file?.name });
}

/** Finishes a writer, and leaves its layer read-only, with a stamp, and open to other readers. */
export async function freeze(writer: LayerWriter): Promise<void> {
  await writer.finish();
  forbidWriting(writer.layer);
}

/** The reverse of `freeze`. It fails, and leaves the layer as it was, if anybody else has the file open. */
export async function thaw(layer: Layer): Promise<LayerWriter> {
  try {
    for (const file of layer.files) file.allowWriting();
    return await openWriter(layer);
  } catch (error) {
    forbidWriting(layer);
    throw error;
  }
}

/** For a writer that cannot finish: its layer is left as after a crash. No I/O may be under way. */
export function abandon(writer: LayerWriter): void {
  if (writer instanceof Qcow2Writer) {
    writer.allocator.close();
    writer.layer.closeLog();
    writer.layer.forget();
  }
  forbidWriting(writer.layer);
}

function forbidWriting(layer: Layer): void {
  for (const file of layer.files) if (file.writable) file.descriptor.forbidWriting();
}

/** A change to any byte may move or free this much around it. */
export function lockUnitOf(layer: Layer): number {
  return layer.format === "qcow2" ? layer.geometry.clusterSize : 1;
}
