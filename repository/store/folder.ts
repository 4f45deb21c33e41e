import { randomUUID } from "node:crypto";
import { closeSync, open as openByCallback, read } from "node:fs";
import { open, readdir, readFile, rename, rm, stat, unlink } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { promisify } from "node:util";
import { once } from "../../driver/concurrency/once.js";
import { host } from "../../driver/host/calls.js";
import { makeFolder, makeFolders } from "../../driver/host/folders.js";
import { throwIfCancelled } from "../../driver/job.js";
import { errnoOf, toSvdError } from "../../format/error.js";
import { accessOf, grant } from "./folder-access.js";
import { checkKey, type GetOptions, isKey, objectName, type Store, type StoredObject, tooShort } from "./store.js";

/** Objects are written here, then renamed into place. No key starts with a dot, so listings skip it. */
const STAGING_FOLDER = ".staging";
const ABANDONED_AFTER_MS = 24 * 3600_000;
const STATS_AT_ONCE = 64;

// A FileHandle takes longer to make than a few KiB take to read.
const [openFd, readFd] = [promisify(openByCallback), promisify(read)];

function unlessMissing(error: unknown): undefined {
  if (errnoOf(error) === "ENOENT") return undefined;
  throw error;
}

async function syncFolder(path: string): Promise<void> {
  if (process.platform !== "win32") await host.syncFolder(path);
}

/** A store in a folder: one file for each object. */
export class FolderStore implements Store {
  readonly location: string;
  readonly keepsNoData = true;
  readonly #root: string;
  /** Folders whose own entries are known to be durable. */
  readonly #folders = new Set<string>();
  readonly #access = once(() => accessOf(this.#root));
  #swept = false;

  constructor(path: string) {
    this.location = path.replace(/(?<=[^/])\/+$/, "");
    this.#root = resolve(path);
  }

  async put(key: string, data: Buffer): Promise<void> {
    const path = this.#pathOf(key);
    const staged = join(this.#root, STAGING_FOLDER, randomUUID());
    try {
      await this.#makeFolder(dirname(path));
      await this.#prepareStaging();
      const access = await this.#access();
      const file = await open(staged, "wx", 0o600);
      try {
        await grant(staged, access.fileMode, access);
        for (let done = 0; done < data.length; ) done += (await file.write(data, done)).bytesWritten;
        await file.sync();
      } finally {
        await file.close();
      }
      await rename(staged, path);
      await syncFolder(dirname(path));
    } catch (error) {
      await rm(staged, { force: true }).catch(() => {});
      throw toSvdError(error, objectName(this, key));
    }
  }

  async get(key: string, { range, signal }: GetOptions = {}): Promise<Buffer> {
    throwIfCancelled(signal);
    try {
      if (!range) return await readFile(this.#pathOf(key));
      const fd = await openFd(this.#pathOf(key), "r");
      try {
        const data = Buffer.allocUnsafe(range.length);
        for (let done = 0; done < data.length; ) {
          const { bytesRead } = await readFd(fd, data, done, data.length - done, range.offset + done);
          if (bytesRead === 0) throw tooShort(this, key, range);
          done += bytesRead;
        }
        return data;
      } finally {
        closeSync(fd);
      }
    } catch (error) {
      throw toSvdError(error, objectName(this, key));
    }
  }

  async *list(prefix: string): AsyncGenerator<StoredObject> {
    const pending = [prefix.slice(0, prefix.lastIndexOf("/") + 1)];
    if (pending[0] !== "") checkKey(pending[0].slice(0, -1));
    try {
      for (let folder = pending.pop(); folder !== undefined; folder = pending.pop()) {
        const names = (await readdir(join(this.#root, folder)).catch(unlessMissing)) ?? [];
        // No key has a `+`, so this also passes over `lost+found`.
        const keys = names.map((name) => folder + name).filter((key) => key.startsWith(prefix) && isKey(key));
        while (keys.length > 0) {
          const batch = keys.splice(-STATS_AT_ONCE);
          const statuses = await Promise.all(batch.map((key) => stat(join(this.#root, key)).catch(unlessMissing)));
          for (const [at, status] of statuses.entries()) {
            if (status?.isDirectory()) pending.push(`${batch[at]}/`);
            else if (status?.isFile()) yield { key: batch[at], sizeBytes: status.size, modified: status.mtime };
          }
        }
      }
    } catch (error) {
      throw toSvdError(error, this.location);
    }
  }

  async delete(key: string): Promise<void> {
    const path = this.#pathOf(key);
    try {
      // Durably, or a crash could bring back a manifest whose data was deleted next.
      await unlink(path)
        .then(() => syncFolder(dirname(path)))
        .catch(unlessMissing);
    } catch (error) {
      throw toSvdError(error, objectName(this, key));
    }
  }

  async close(): Promise<void> {}

  #pathOf(key: string): string {
    checkKey(key);
    return join(this.#root, key);
  }

  /** Makes a folder and its parents, and returns the first that was missing. */
  async #mkdir(path: string): Promise<string | undefined> {
    if (await stat(path).catch(unlessMissing)) return undefined;
    const access = await this.#access();
    const parent = dirname(path);
    const firstMade = await (path === this.#root ? makeFolders(parent) : this.#mkdir(parent));
    if (await makeFolder(path, access.folderMode)) await grant(path, access.folderMode, access);
    return firstMade ?? path;
  }

  async #makeFolder(path: string): Promise<void> {
    const firstMade = await this.#mkdir(path);
    if (firstMade === undefined && this.#folders.has(path)) return;
    // Another writer may have made a folder and not synced it yet, so go up to the root whoever made it.
    const top = firstMade !== undefined && firstMade.length <= this.#root.length ? dirname(firstMade) : this.#root;
    for (let folder = path; folder !== top; folder = dirname(folder)) await syncFolder(dirname(folder));
    this.#folders.add(path);
  }

  /** Also removes, once, what killed writers left behind. */
  async #prepareStaging(): Promise<void> {
    const staging = join(this.#root, STAGING_FOLDER);
    await this.#mkdir(staging);
    if (this.#swept) return;
    this.#swept = true;
    for (const name of await readdir(staging)) {
      const status = await stat(join(staging, name)).catch(unlessMissing);
      if (status && Date.now() - status.mtimeMs > ABANDONED_AFTER_MS) await rm(join(staging, name), { force: true });
    }
  }
}
