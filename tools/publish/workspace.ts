import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { formatSize } from "../../format/size-text.js";
import { GiB } from "../../format/units.js";
import type { Bytes } from "./byte-stream.js";

const MOST_UNPACKED_BYTES = 512 * GiB;

export function checkUnpackedSize(sizeBytes: number): void {
  if (sizeBytes <= MOST_UNPACKED_BYTES) return;
  throw new SvdError("LIMIT", `the image unpacks to more than ${formatSize(MOST_UNPACKED_BYTES)}`);
}

/** Ends a stream that is too long, or is no longer wanted. */
export async function* limitBytes(bytes: Bytes, signal: AbortSignal | undefined): Bytes {
  let sizeBytes = 0;
  for await (const piece of bytes) {
    throwIfCancelled(signal);
    sizeBytes += piece.length;
    checkUnpackedSize(sizeBytes);
    yield piece;
  }
}

/** A private temporary folder. Every name in it is ours, so nothing in an image can choose where a write lands. */
export class Workspace {
  #spooled = 0;

  private constructor(readonly folder: string) {}

  static async create(): Promise<Workspace> {
    const folder = mkdtemp(resolve(tmpdir(), "svd-publish-"));
    return new Workspace(await folder.catch((error) => Promise.reject(toSvdError(error, tmpdir()))));
  }

  path(name: string): string {
    return join(this.folder, name);
  }

  /** Keeps content in a new file, and returns its name. */
  async spool(content: Bytes | Buffer): Promise<string> {
    const name = `f${this.#spooled++}`;
    await writeFile(this.path(name), content, { flag: "wx" }).catch((error) => {
      if (error?.syscall === undefined) throw error;
      const { code, message } = toSvdError(error, this.folder);
      throw new SvdError(code, message, { hint: "Set TMPDIR to a folder with room for the image twice over." });
    });
    return name;
  }

  remove(): Promise<void> {
    return rm(this.folder, { recursive: true, force: true });
  }
}
