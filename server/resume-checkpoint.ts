// Runs a copy of a checkpoint: serves its disks under overlays, restores its memory, and starts QEMU on them.
import { randomUUID } from "node:crypto";
import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { rmdir } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { unlessUnreachable } from "../driver/chain/backing-name.js";
import { once } from "../driver/concurrency/once.js";
import { makeFolders } from "../driver/host/folders.js";
import { checkSocketPath } from "../driver/host/socket-path.js";
import { closing, type JobOptions, settleAll } from "../driver/job.js";
import { errnoOf, SvdError, toSvdError } from "../format/error.js";
import { openRepository, type Repository } from "../repository/repository.js";
import { attachmentsOf, leadsTo } from "../tools/checkpoint/attachments.js";
import { type CopyPlaces, checkCommand, commandForCopy, storedCommand } from "../tools/checkpoint/command-line.js";
import { DESCRIPTION_PART, type Description } from "../tools/checkpoint/description.js";
import { IncomingQemu } from "../tools/checkpoint/incoming.js";
import type { Qmp } from "../tools/checkpoint/qmp.js";
import { restoreMemory } from "../tools/checkpoint/restore-memory.js";
import { openCheckpoint, provideSharedMemory, type StoredCheckpoint } from "../tools/checkpoint/stored.js";
import type { RepositoryDiskOptions } from "../tools/repository-disk/open.js";
import { prepareOverlay } from "../tools/repository-disk/overlay.js";
import { startServer } from "./serve.js";

export interface ResumeOptions extends RepositoryDiskOptions, JobOptions {
  /**
   * QEMU and its arguments, as the machine was started. Its disks and memory are pointed at the copy's. `stored` runs the
   * command that the checkpoint holds, and so whatever its maker chose.
   */
  command: readonly string[] | "stored";
  /** Where the memory file goes. Default: the folder that holds the copy's folder. */
  memoryDir?: string;
  /** Share memory with no other copy, so that this one can be checkpointed in its turn. Always so with vhost-user. */
  ownMemory?: boolean;
  /** QEMU's standard streams: this process's by default, or none. */
  stdio?: "inherit" | "ignore";
}

export interface ResumedMachine {
  /** NAME@ID, with the whole ID. */
  version: string;
  /** QEMU's. */
  pid: number;
  /** A monitor that is free for the caller. */
  qmp: string;
  disks: { name: string; overlay: string; uri: string }[];
  /** The file that it shares with other copies, if it does. */
  sharedMemory?: string;
  /** QEMU's exit code, once it has ended and the disks are closed. */
  exited: Promise<number>;
  /** Ends QEMU as a power cut would, and closes the disks. The overlays stay. */
  close(): Promise<void>;
}

/** Returns whether it had to be made. */
async function claimFolder(folder: string): Promise<boolean> {
  try {
    await makeFolders(dirname(folder));
    mkdirSync(folder, { mode: 0o700 });
    return true;
  } catch (error) {
    if (errnoOf(error) !== "EEXIST") throw toSvdError(error, folder);
  }
  if (unlessUnreachable(() => readdirSync(folder))?.length === 0) return false;
  throw new SvdError("EXISTS", "is not an empty folder", {
    file: folder,
    hint: "Each copy needs a new one: disks that have been written to no longer fit the checkpoint's memory.",
  });
}

class Copy {
  readonly #places: CopyPlaces;
  readonly #disks: (ResumedMachine["disks"][number] & { vhostUserPath?: string })[] = [];
  readonly #servers: { close(): Promise<void> }[] = [];
  /** What a failure must not leave behind. */
  readonly #made: string[] = [];
  #qemu: IncomingQemu | undefined;

  constructor(
    private readonly location: string,
    private readonly stored: StoredCheckpoint,
    private readonly folder: string,
    private readonly options: ResumeOptions,
  ) {
    const { disks } = stored.description;
    // A vhost-user server writes into the guest's memory, which takes a shared mapping.
    const ownsMemory = options.ownMemory === true || disks.some(({ frontEnd }) => frontEnd === "vhost-user");
    const memoryName = `${stored.version}${ownsMemory ? `.${randomUUID()}` : ""}.memory`;
    this.#places = {
      socketOf: ({ name }) => `${folder}/${name}.sock`,
      qmpPath: `${folder}/qmp`,
      memoryPath: resolve(options.memoryDir ?? dirname(resolve(folder)), memoryName),
      ownsMemory,
    };
    for (const path of [...disks.map(this.#places.socketOf), this.#statePath]) checkSocketPath(path);
  }

  get #statePath(): string {
    return `${this.folder}/state`;
  }

  readonly close = once(async (): Promise<void> => {
    await this.#qemu?.stop();
    await settleAll(this.#servers.map((server) => server.close()));
  });

  async start(repository: Repository, command: readonly string[]): Promise<ResumedMachine> {
    const { version, description, memory } = this.stored;
    const { qmpPath, memoryPath, ownsMemory } = this.#places;
    try {
      await settleAll([this.#provideMemory(repository), this.#serveDisks(repository)]);
      const qemu = await this.#startQemu(commandForCopy(command, description, memory.sizeBytes, this.#places));
      const exited = qemu.exited.finally(this.close);
      // Reported to whoever asks, or by `close`.
      exited.catch(() => {});
      const disks = this.#disks.map(({ name, overlay, uri }) => ({ name, overlay, uri }));
      const sharedMemory = ownsMemory ? undefined : memoryPath;
      return { version, pid: qemu.pid, qmp: qmpPath, disks, sharedMemory, exited, close: this.close };
    } catch (error) {
      await this.close().catch(() => {});
      for (const path of this.#made) rmSync(path, { force: true });
      throw error;
    } finally {
      // QEMU holds it open, and the kernel frees it when QEMU ends.
      if (ownsMemory) unlessUnreachable(() => rmSync(memoryPath, { force: true }));
    }
  }

  async #provideMemory(repository: Repository): Promise<void> {
    const [{ memoryPath, ownsMemory }, { memory }] = [this.#places, this.stored];
    await makeFolders(dirname(memoryPath)).catch((error) => Promise.reject(toSvdError(error)));
    if (!ownsMemory) return provideSharedMemory(repository, memory, memoryPath, this.options);
    return restoreMemory(repository, memory, memoryPath, { ...this.options, replace: false, durable: false });
  }

  async #serveDisks(unlocked: Repository): Promise<void> {
    // The signal is for the start, and must not cut a running guest off from its disk.
    const options = { ...this.options, unlocked, signal: undefined };
    for (const disk of this.stored.description.disks) await this.#serve(disk, options);
  }

  async #serve(disk: Description["disks"][number], options: RepositoryDiskOptions): Promise<void> {
    const { name, exportName, frontEnd } = disk;
    const [overlay, socket] = [`${this.folder}/${name}.qcow2`, this.#places.socketOf(disk)];
    const [socketPath, vhostUserPath] = frontEnd === "nbd" ? [socket] : [undefined, socket];
    const version = `${this.stored.version}:${name}`;
    const openRemote = await prepareOverlay(overlay, this.location, version, options);
    const request = { name: exportName, image: overlay, format: "qcow2" as const, vhostUserPath, openRemote };
    const server = await startServer([request], { socketPath, onNotice: this.options.onNotice });
    // Only now is it known that no other copy took the folder at the same time.
    this.#made.push(overlay);
    this.#servers.push(server);
    this.#disks.push({ name, overlay, uri: server.uri(exportName), vhostUserPath });
  }

  async #startQemu(command: string[]): Promise<IncomingQemu> {
    const { stdio = "inherit", signal } = this.options;
    const qemu = await IncomingQemu.start(command, stdio, signal);
    this.#qemu = qemu;
    this.#made.push(this.#places.qmpPath, this.#statePath);
    let qmp: Qmp | undefined;
    try {
      qmp = await qemu.connect(this.#places.qmpPath);
      await this.#checkDisks(qmp, qmp.peerPid ?? qemu.pid);
      await qemu.load(qmp, this.stored.state, this.#statePath);
      rmSync(this.#statePath, { force: true });
      return qemu;
    } catch (error) {
      if (toSvdError(error).code !== "UNAVAILABLE" || !(await qemu.isEnding())) throw error;
      const { qemuVersion } = this.stored.description;
      throw new SvdError("UNAVAILABLE", `QEMU ended with code ${await qemu.exited} before the machine ran`, {
        file: this.stored.version,
        hint: `It needs the same devices and memory size as at the checkpoint, and QEMU ${qemuVersion} or later.`,
      });
    } finally {
      qmp?.close();
    }
  }

  /** Above all, the copy must not write to the disks of the machine that it was made from. */
  async #checkDisks(qmp: Qmp, qemuPid: number): Promise<void> {
    const unclaimed = new Set(await attachmentsOf(qmp));
    for (const disk of this.#disks) {
      const attachment = [...unclaimed].find(({ address }) => leadsTo(address, qemuPid, disk, process.pid));
      if (attachment && unclaimed.delete(attachment)) continue;
      throw new SvdError("INVALID_ARGUMENT", `the command does not give QEMU the disk ${disk.name}`, {
        hint: `Name it as at the checkpoint, or as ${disk.vhostUserPath ?? disk.uri}.`,
      });
    }
    const stray = [...unclaimed].find(({ writable }) => writable);
    if (stray) throw new SvdError("INVALID_ARGUMENT", `QEMU would write to ${stray.label}, which the checkpoint lacks`);
  }
}

/** @internal */
export function noCommand(location: string, version: string): SvdError {
  return new SvdError("INVALID_ARGUMENT", "give QEMU's command line after --, as the machine was started", {
    hint: `--run-stored runs the checkpoint's own. To read it first: svd restore ${location} ${version}:${DESCRIPTION_PART} -`,
  });
}

/**
 * Starts a copy of the checkpoint `NAME[@ID]`, and returns once it runs. Its overlays and sockets go into `folder`, which
 * must be new or empty. This process serves its disks until QEMU ends.
 */
export async function resume(
  location: string,
  version: string,
  folder: string,
  options: ResumeOptions,
): Promise<ResumedMachine> {
  if (!options.command) throw noCommand(location, version);
  return closing(await openRepository(location, options), async (repository) => {
    const stored = await openCheckpoint(repository, version);
    const command = options.command === "stored" ? storedCommand(stored.description) : options.command;
    checkCommand(command);
    const copy = new Copy(location, stored, folder.replace(/(?<=[^/])\/+$/, ""), options);
    const isNew = await claimFolder(folder);
    return copy.start(repository, command).catch(async (error) => {
      if (isNew) await rmdir(folder).catch(() => {});
      throw error;
    });
  });
}
