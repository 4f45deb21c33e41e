// A private folder for a run's sockets. It is locked while the run lasts, so the next run can tell what kill -9 has left.
import { closeSync, lstatSync, mkdtempSync, openSync, readdirSync, renameSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { MAX_SOCKET_PATH_BYTES } from "../../driver/host/socket-path.js";
import { linux } from "../../driver/host/syscalls.js";
import { toSvdError } from "../../format/error.js";
import { Processes } from "./processes.js";

const PREFIX = "svd-flow-";
/** Its name has the version of this arrangement. A folder without it is not ours to remove. */
const LOCK_FILE = "svd-flow-1.lock";
const LONGEST_SOCKET = `/${PREFIX}XXXXXX/999999-999`;

/** A comma would end the path in QEMU's options. */
function parentFolder(): string {
  const folder = resolve(tmpdir());
  return /^[\w./-]+$/.test(folder) && (folder + LONGEST_SOCKET).length <= MAX_SOCKET_PATH_BYTES ? folder : "/tmp";
}

function isAbandoned(folder: string): boolean {
  try {
    const stats = lstatSync(folder);
    if (!stats.isDirectory() || stats.uid !== process.geteuid?.()) return false;
    const fd = openSync(join(folder, LOCK_FILE), "r");
    try {
      return linux?.isByteLockedByOthers(fd, 0) === false;
    } finally {
      closeSync(fd);
    }
  } catch {
    return false;
  }
}

async function removeAbandoned(parent: string): Promise<void> {
  const folders = readdirSync(parent).flatMap((name) => (name.startsWith(PREFIX) ? join(parent, name) : []));
  for (const folder of folders.filter(isAbandoned)) {
    await new Processes(`${folder}/`).end(0);
    rmSync(folder, { recursive: true, force: true });
  }
}

export class RunFolder {
  readonly #path: string;
  readonly #lockFd: number;
  #attempts = 0;

  private constructor(parent: string) {
    this.#path = mkdtempSync(join(parent, PREFIX));
    // Locked before it has its name, or another run could find it unlocked.
    const unnamed = join(this.#path, "new");
    this.#lockFd = openSync(unnamed, "w+");
    linux?.lockByte(this.#lockFd, 0, true);
    renameSync(unnamed, join(this.#path, LOCK_FILE));
  }

  /** First ends the processes of this user's dead runs, and removes their folders. */
  static async create(): Promise<RunFolder> {
    const parent = parentFolder();
    try {
      await removeAbandoned(parent);
      return new RunFolder(parent);
    } catch (error) {
      throw toSvdError(error, parent);
    }
  }

  /** How the paths of one attempt's sockets begin. It marks the attempt's processes too. */
  newPrefix(): string {
    return join(this.#path, `${++this.#attempts}-`);
  }

  remove(): void {
    rmSync(this.#path, { recursive: true, force: true });
    closeSync(this.#lockFd);
  }
}
