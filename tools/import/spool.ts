// Keeps a stream in a sparse file without a name, which the kernel frees however the process ends.
import { randomUUID } from "node:crypto";
import { join } from "node:path";
import type { Pieces } from "../../driver/codec/unpack.js";
import { host } from "../../driver/host/calls.js";
import { FilePart } from "../../driver/host/derived-file.js";
import { HostFile } from "../../driver/host/file.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { isZero, KiB, MiB } from "../../format/units.js";

const HOLE_BYTES = 64 * KiB;
const READ_BYTES = MiB;

export async function* readThrough(file: HostFile, { signal, onProgress }: JobOptions = {}): AsyncGenerator<Buffer> {
  const buffer = Buffer.allocUnsafeSlow(READ_BYTES);
  for (let done = 0; done < file.size; ) {
    throwIfCancelled(signal);
    const piece = buffer.subarray(0, Math.min(buffer.length, file.size - done));
    const isRead = file.tryRead(done, piece, 0, piece.length) || (await file.read(done, piece)) === piece.length;
    if (!isRead) throw file.cutShort("data", done);
    done += piece.length;
    onProgress?.({ done, total: file.size });
    yield piece;
  }
}

async function writeSparsely(file: HostFile, hostOffset: number, piece: Buffer): Promise<void> {
  const isHole = (at: number): boolean => isZero(piece, at, Math.min(piece.length, at + HOLE_BYTES));
  for (let start = 0, end = 0; start < piece.length; start = end + HOLE_BYTES) {
    for (end = start; end < piece.length && !isHole(end); ) end += HOLE_BYTES;
    if (end > start) await file.write(hostOffset + start, piece.subarray(start, end));
  }
}

// /tmp is often memory.
const temporaryFolder = (): string => process.env.TMPDIR || "/var/tmp";

/** Messages name its folder. */
export function createTemporaryFile(folder: string = temporaryFolder()): HostFile {
  const path = join(folder, `svd-${randomUUID()}`);
  const file = new HostFile(path, "write", { name: folder, createMode: 0o600 });
  host.unlink(path);
  return file;
}

/** The result is called `name`. `onClose` is called when it is closed. */
export async function spool(name: string, pieces: Pieces, onClose?: () => void): Promise<HostFile> {
  const folder = temporaryFolder();
  let file: HostFile | undefined;
  try {
    const whole = createTemporaryFile(folder);
    file = whole;
    whole.inlineWriteBytes = READ_BYTES;
    let size = 0;
    for await (const piece of pieces) {
      await writeSparsely(whole, size, piece);
      size += piece.length;
    }
    whole.truncate(size);
    return new FilePart(name, whole, 0, size, () => {
      whole.close();
      onClose?.();
    });
  } catch (thrown) {
    file?.close();
    const error = toSvdError(thrown, name);
    if (error.file !== folder) throw error;
    const hint = "Set TMPDIR to a folder with room for the image.";
    throw new SvdError(error.code, `needs a temporary file in ${error.message}`, { file: name, hint, cause: error });
  }
}
