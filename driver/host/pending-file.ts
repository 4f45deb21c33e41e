// A new file gets its name only when whole, so a failure leaves no half file and does not harm the one that it
// was to replace. Where it can, it has no name at all until then, so that not even kill -9 leaves one.
import { existsSync, fchmodSync, fchownSync, lstatSync, readlinkSync, realpathSync, type Stats } from "node:fs";
import { basename, dirname, join } from "node:path";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { host } from "./calls.js";
import { Descriptor } from "./descriptor.js";
import { shareEventLoop } from "./event-loop.js";
import { HostFile } from "./file.js";
import { linux } from "./syscalls.js";

const MOST_LINKS = 40;
const OPEN_FILES = "/proc/self/fd";

/** The real place of `path`, which need not exist. A link is followed, as opening it would. */
function locate(path: string, followLinks: boolean): { target: string; existing: Stats | undefined } {
  let next = path;
  for (let links = 0; links < MOST_LINKS; links++) {
    const target = join(realpathSync.native(dirname(next)), basename(next));
    const existing = lstatSync(target, { throwIfNoEntry: false });
    if (!followLinks || !existing?.isSymbolicLink()) return { target, existing };
    const link = readlinkSync(target);
    next = link.startsWith("/") ? link : `${dirname(target)}/${link}`;
  }
  throw new SvdError("INVALID_ARGUMENT", "too many levels of symbolic links");
}

/** As far as we are allowed to. */
function copyOwnership(file: HostFile, { uid, gid, mode }: Stats): void {
  for (const change of [(fd: number) => fchownSync(fd, uid, gid), (fd: number) => fchmodSync(fd, mode & 0o777)]) {
    try {
      change(file.descriptor.fd);
    } catch (error) {
      if (!["EPERM", "EINVAL", "ENOTSUP"].includes(errnoOf(error) ?? "")) throw error;
    }
  }
}

/** In the thread pool, since a file system may look long for a free inode. */
async function createUnnamed(folder: string, name: string, createMode: number): Promise<HostFile | undefined> {
  if (!linux || !existsSync(OPEN_FILES)) return undefined;
  const fd = await host.createUnnamed(folder, createMode).catch((error: unknown) => {
    if (errnoOf(error) === "EMFILE" && Descriptor.closeOneIdle()) return "again";
    if (!["ENOTSUP", "EISDIR", "EINVAL"].includes(errnoOf(error) ?? "")) throw error;
    return undefined;
  });
  if (fd === "again") return createUnnamed(folder, name, createMode);
  return fd === undefined ? undefined : new HostFile(folder, "write", { name, fd });
}

function temporaryBeside(target: string): string {
  return join(dirname(target), `.svd-${process.pid}-${Math.random().toString(36).slice(2)}.part`);
}

export class PendingFile {
  /** Closing it is the caller's job, after `publish`. */
  readonly file: HostFile;
  readonly #target: string;
  /** The file to be replaced, locked so that nobody is using it. */
  readonly #replaced: HostFile | undefined;
  /** The name that the file has on the way to its own. */
  #temporary: string | undefined;
  /** The file has its name, and took it from no other. */
  #named = false;
  #published = false;

  private constructor(file: HostFile, target: string, replaced: HostFile | undefined) {
    this.file = file;
    this.#target = target;
    this.#replaced = replaced;
  }

  /** `like` is the file whose owner and permissions the new one gets, if it replaces none. */
  static async create(path: string, { replace, like }: { replace: boolean; like?: Stats }): Promise<PendingFile> {
    let replaced: HostFile | undefined;
    let pending: PendingFile | undefined;
    try {
      const { target, existing } = locate(path, replace);
      if (existing && !replace) throw new SvdError("EXISTS", "already exists, and will not be overwritten");
      replaced = existing && new HostFile(target, "write", { name: path });
      if (replaced?.isDevice) return new PendingFile(replaced, target, replaced);
      await shareEventLoop();
      const model = existing ?? like;
      const createMode = model ? 0o600 : 0o644;
      const unnamed = await createUnnamed(dirname(target), path, createMode);
      const file = unnamed ?? new HostFile(temporaryBeside(target), "write", { name: path, createMode });
      pending = new PendingFile(file, target, replaced);
      if (!unnamed) pending.#temporary = file.descriptor.path;
      file.volatile = true;
      await shareEventLoop();
      if (model) copyOwnership(file, model);
      return pending;
    } catch (error) {
      replaced?.close();
      pending?.abandon();
      throw toSvdError(error, path);
    }
  }

  /** Without `durable`, a file that replaces nothing is left for the kernel to write back in its own time. */
  async publish({ durable = true }: { durable?: boolean } = {}): Promise<void> {
    const flush = durable || this.#replaced !== undefined;
    this.file.volatile = false;
    // A block device is written in place.
    if (this.file.isDevice) return this.file.sync();
    try {
      await shareEventLoop();
      // Before the flush, which btrfs does not log for a file with no name.
      this.#temporary ??= this.#takeTemporaryName();
      if (flush) await this.file.sync();
      this.#takeName(this.#temporary);
      this.file.descriptor.path = this.#target;
      await shareEventLoop();
      if (flush) await host.syncFolder(dirname(this.#target));
    } catch (error) {
      throw toSvdError(error, this.file.name);
    }
    this.#published = true;
    this.#replaced?.close();
  }

  /** Closes the file, and removes it unless it has been published. */
  abandon(): void {
    this.#replaced?.close();
    this.file.close();
    const names = [this.#temporary, this.#named && !this.#published ? this.#target : undefined];
    this.#temporary = undefined;
    this.#named &&= this.#published;
    for (const name of names) {
      try {
        if (name !== undefined) host.unlink(name);
      } catch {
        // The failure that led here is the one to report.
      }
    }
  }

  /** Closes the file and removes it, published or not. Only for one that was not allowed to replace another. */
  withdraw(): void {
    this.#published = false;
    this.abandon();
  }

  #takeTemporaryName(): string {
    const temporary = temporaryBeside(this.#target);
    host.link(`${OPEN_FILES}/${this.file.descriptor.fd}`, temporary);
    return temporary;
  }

  #takeName(temporary: string): void {
    if (!this.#replaced && this.#link(temporary)) host.unlink(temporary);
    else host.rename(temporary, this.#target);
    this.#named = !this.#replaced;
    this.#temporary = undefined;
  }

  /** Unlike rename, link refuses a name that was taken meanwhile. Returns false on a file system without links. */
  #link(from: string): boolean {
    try {
      host.link(from, this.#target);
      this.#named = true;
    } catch (error) {
      const noLinks = ["EPERM", "ENOTSUP", "ENOSYS"].includes(errnoOf(error) ?? "");
      if (!noLinks || lstatSync(this.#target, { throwIfNoEntry: false })) throw error;
    }
    return this.#named;
  }
}
