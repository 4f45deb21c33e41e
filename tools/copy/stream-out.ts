// A disk as a raw stream, for a pipe.
import type { Disk } from "../../driver/disk.js";
import type { Source } from "../inspect/content.js";
import { type CopyOptions, copyDisk } from "./copy-disk.js";

/** Takes the next bytes, and has let go of them when it returns. @internal */
export type Sink = (bytes: Buffer) => Promise<void>;

/** @internal */
export function streamDisk(
  source: Source,
  sink: Sink,
  job: Pick<CopyOptions, "signal" | "onProgress" | "speed">,
): Promise<void> {
  const { signal, onProgress, speed } = job;
  // With no zeroes left out, every byte is written, and in order.
  const target = { write: (_: number, bytes: Buffer) => sink(bytes) } as Disk;
  return copyDisk(source, target, { signal, onProgress, speed, targetIsZero: false, sparseBytes: 0 });
}
