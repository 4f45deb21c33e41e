// The exports that were added at run time, kept for the server's next start. docs/restarts.md is the specification.
import { readFileSync, statSync } from "node:fs";
import { Mutex } from "../driver/concurrency/mutex.js";
import { PendingFile } from "../driver/host/pending-file.js";
import { SvdError, toSvdError } from "../format/error.js";
import { decodeText } from "../format/text.js";
import { MiB } from "../format/units.js";
import type { NewExport } from "../tools/control/api.js";
import { parseNewExport } from "./control/requests.js";

const VERSION = 1;
const MOST_BYTES = 64 * MiB;

function readExports(path: string): NewExport[] {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats) return [];
  if (!stats.isFile() || stats.size > MOST_BYTES) throw new SvdError("INVALID_ARGUMENT", "is not a state file");
  // It names files for the server to hand out.
  if (![0, process.geteuid?.() ?? 0].includes(stats.uid) || stats.mode & 0o002) {
    throw new SvdError("DENIED", "another user could have written this state file", {
      hint: "If you trust it, give it to the server's user, with mode 600.",
    });
  }
  let stored: { version?: unknown; exports?: unknown } | null;
  try {
    const text = decodeText(readFileSync(path), { fatal: true });
    if (text.trim() === "") return [];
    stored = JSON.parse(text);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).syscall) throw error;
    throw new SvdError("CORRUPT", "is not a state file: it is not JSON");
  }
  if (typeof stored?.version === "number" && stored.version > VERSION) {
    throw new SvdError("UNSUPPORTED", `is a state file of version ${stored.version}, which needs a newer svd`);
  }
  if (stored?.version !== VERSION || !Array.isArray(stored.exports)) {
    throw new SvdError("CORRUPT", 'is not a state file: it needs "version" and "exports"');
  }
  return stored.exports.map(parseNewExport);
}

export class StateFile {
  readonly #path: string;
  readonly #changes = new Mutex();
  #exports: NewExport[];

  constructor(path: string) {
    this.#path = path;
    try {
      this.#exports = readExports(path);
    } catch (error) {
      throw toSvdError(error, path);
    }
  }

  /** One that cannot come back does not keep the others from their guests. It stays listed, for the next start. */
  async restore(add: (request: NewExport) => Promise<unknown>, onNotice?: (message: string) => void): Promise<void> {
    // Now, so that a path which cannot be written is not first noticed by a request.
    if (this.#exports.length === 0) await this.#store([]);
    for (const request of this.#exports) {
      await add(request).catch((error: unknown) => {
        const { message, hint } = toSvdError(error);
        onNotice?.(`export "${request.name}" of ${this.#path} is not offered: ${message}${hint ? `. ${hint}` : ""}`);
      });
    }
  }

  /** Lists an export once `add` has made it. If it cannot be listed, `undo` takes it away again. */
  add<T>(request: NewExport, add: () => Promise<T>, undo: () => Promise<void>): Promise<T> {
    return this.#changes.run(async () => {
      const result = await add();
      await this.#store([...this.#without(request.name), request]).catch(async (error: unknown) => {
        await undo().catch(() => {});
        throw error;
      });
      return result;
    });
  }

  /** Strikes an export off, and then has `remove` end it, if it is on offer. */
  remove(name: string, remove: () => Promise<void>): Promise<void> {
    return this.#changes.run(async () => {
      const isListed = this.#exports.some((each) => each.name === name);
      if (isListed) await this.#store(this.#without(name));
      await remove().catch((error: unknown) => {
        if (!isListed || toSvdError(error).code !== "NOT_FOUND") throw error;
      });
    });
  }

  #without(name: string): NewExport[] {
    return this.#exports.filter((each) => each.name !== name);
  }

  async #store(exports: NewExport[]): Promise<void> {
    const pending = await PendingFile.create(this.#path, { replace: true });
    try {
      await pending.file.write(0, Buffer.from(`${JSON.stringify({ version: VERSION, exports }, undefined, 2)}\n`));
      await pending.publish();
    } finally {
      pending.abandon();
    }
    this.#exports = exports;
  }
}
