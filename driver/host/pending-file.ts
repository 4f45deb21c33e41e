// A new file gets its name only when whole, so a failure leaves no half file and does not harm the one that it
// was to replace. Where it can, it has no name at all until then, so that not even kill -9 leaves one.
import { existsSync, fstatSync, lstatSync, readFileSync, readlinkSync, realpathSync, type Stats } from "node:fs";
import { basename, dirname, join } from "node:path";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { inheritAttributes } from "./attributes.js";
import { host } from "./calls.js";
import { Descriptor } from "./descriptor.js";
import { shareEventLoop } from "./event-loop.js";
import { HostFile } from "./file.js";
import { linux } from "./syscalls.js";

const MOST_LINKS = 40;
const OPEN_FILES = "/proc/self/fd";

export interface PendingOptions {
  /** Take the place, and the attributes, of a file that has this name. */
  replace: boolean;
  /** The file whose attributes the new one gets, if it replaces none. Its owner can write to it in any case. */
  like?: string;
  /**
   * When to write into the file that is to be replaced, for a caller that calls `begin`. It is needed where a new
   * file cannot take the name, or cannot be given all that is set on the old one.
   */
  inPlace?: "always" | "if needed";
}

/**
 * The real place of `path`, which need not exist. A link is followed, as opening it would, but not one in /proc:
 * that stands for a file which someone holds open, whatever name it has or had.
 */
function locate(path: string, followLinks: boolean): { target: string; existing: Stats | undefined } {
  let next = path;
  for (let links = 0; links < MOST_LINKS; links++) {
    const target = join(realpathSync.native(dirname(next)), basename(next));
    const existing = lstatSync(target, { throwIfNoEntry: false });
    if (!followLinks || !existing?.isSymbolicLink() || target.startsWith("/proc/")) return { target, existing };
    const link = readlinkSync(target);
    next = link.startsWith("/") ? link : `${dirname(target)}/${link}`;
  }
  throw new SvdError("INVALID_ARGUMENT", "too many levels of symbolic links");
}

/** A file may be mounted on a name, and then nothing can be renamed over it. */
function onOneMount(...files: HostFile[]): boolean {
  const mounts = files.map(({ descriptor: { fd } }) =>
    existsSync(OPEN_FILES)
      ? /^mnt_id:.*/m.exec(readFileSync(`${OPEN_FILES}info/${fd}`, "utf8"))?.[0]
      : fstatSync(fd).dev,
  );
  return new Set(mounts).size === 1;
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

function emptyFile(path: string, id: string): void {
  const file = new HostFile(path, "write");
  if (file.descriptor.state.id === id) quietly(() => file.truncate(0));
  file.close();
}

function quietly(cleanUp: () => void): void {
  try {
    cleanUp();
  } catch {
    // The failure that led here is the one to report.
  }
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
  #emptied = false;

  private constructor(file: HostFile, target: string, replaced: HostFile | undefined) {
    this.file = file;
    this.#target = target;
    this.#replaced = replaced;
  }

  static async create(path: string, { replace, like, inPlace }: PendingOptions): Promise<PendingFile> {
    let replaced: HostFile | undefined;
    let pending: PendingFile | undefined;
    try {
      const { target, existing } = locate(path, replace);
      if (existing && !replace) throw new SvdError("EXISTS", "already exists, and will not be overwritten");
      replaced = existing && new HostFile(target, "write", { name: path });
      const fallback =
        replaced && (inPlace || replaced.isDevice) ? new PendingFile(replaced, target, replaced) : undefined;
      if (fallback && (fallback.file.isDevice || inPlace === "always" || existing?.isSymbolicLink())) return fallback;
      await shareEventLoop();
      const model = replaced ? target : like !== undefined && existsSync(like) ? like : undefined;
      try {
        pending = await PendingFile.#beside(target, path, model ? 0o600 : 0o644, replaced);
      } catch (error) {
        if (fallback && ["DENIED", "READ_ONLY"].includes(toSvdError(error).code)) return fallback;
        throw error;
      }
      await shareEventLoop();
      const keepsAll = !model || inheritAttributes(pending.file, model, { writable: !replaced });
      if (!fallback || (keepsAll && onOneMount(pending.file, fallback.file))) return pending;
      pending.#discard();
      return fallback;
    } catch (error) {
      replaced?.close();
      pending?.abandon();
      throw toSvdError(error, path);
    }
  }

  static async #beside(target: string, name: string, createMode: number, old?: HostFile): Promise<PendingFile> {
    const unnamed = await createUnnamed(dirname(target), name, createMode);
    const file = unnamed ?? new HostFile(temporaryBeside(target), "write", { name, createMode });
    const pending = new PendingFile(file, target, old);
    if (!unnamed) pending.#temporary = file.descriptor.path;
    file.volatile = true;
    return pending;
  }

  /** Before the first write: empties a file that is written in place. Until now, `abandon` leaves it as it was. */
  begin(): void {
    if (this.file !== this.#replaced || this.file.isDevice) return;
    this.file.truncate(0);
    this.file.volatile = true;
    this.#emptied = true;
  }

  /** Without `durable`, a file that replaces nothing is left for the kernel to write back in its own time. */
  async publish({ durable = true }: { durable?: boolean } = {}): Promise<void> {
    const flush = durable || this.#replaced !== undefined;
    this.file.volatile = false;
    if (this.file === this.#replaced) return this.#publishInPlace(durable);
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

  async #publishInPlace(durable: boolean): Promise<void> {
    if (durable || this.file.isDevice) await this.file.sync();
    this.#published = true;
  }

  /** Closes the file. Unless it has been published, it is removed, or left empty if it was written in place. */
  abandon(): void {
    this.#replaced?.close();
    this.#discard();
    // Half an image could be taken for a whole one. The file may have been closed already, so lock it afresh.
    if (this.#emptied && !this.#published) quietly(() => emptyFile(this.#target, this.file.descriptor.state.id));
    this.#emptied = false;
  }

  #discard(): void {
    this.file.close();
    const names = [this.#temporary, this.#named && !this.#published ? this.#target : undefined];
    this.#temporary = undefined;
    this.#named &&= this.#published;
    for (const name of names) if (name !== undefined) quietly(() => host.unlink(name));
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
