// Takes the disks, memory and device state of a running QEMU at one instant, and stores them after it has gone on.
import { HostFile } from "../../driver/host/file.js";
import { settleAll, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { type BackupResult, checkNames } from "../../repository/backup/create.js";
import { MEMORY_PART } from "../../repository/backup/manifest.js";
import type { BackupSource } from "../../repository/backup/source.js";
import type { Repository } from "../../repository/repository.js";
import { openVersion } from "../../repository/versions.js";
import { storeImages } from "../backup/backup.js";
import { onceUnlocked } from "../backup/live.js";
import type { Image } from "../backup/request.js";
import { allData, readableOf } from "../backup/sources.js";
import { createTemporaryFile } from "../import/spool.js";
import type { SourceOptions } from "../open/open.js";
import { parseBackingName } from "../repository-disk/open.js";
import { type MemoryOptions, memorySource } from "./backup-memory.js";
import { saveDeviceState, updateCopy } from "./capture.js";
import { DESCRIPTION_PART, type Description, encodeDescription, STATE_PART } from "./description.js";
import { whilePaused } from "./pause.js";
import { findQemu, type QemuProcess } from "./qemu-process.js";
import { Qmp } from "./qmp.js";
import { findDisks, freezeDisks, type ServedDisk } from "./served-disks.js";

/** A server that hangs must not keep the guest paused. */
const MOST_SNAPSHOT_MS = 60_000;

export interface RunningMachine {
  /** The path of a QMP socket that has no other client. */
  qmp: string;
  /** The path of every disk that the guest can write to, under a name for each. `svd serve` must have them open. */
  disks: Record<string, string>;
}

export interface CheckpointOptions extends MemoryOptions {
  /** The control socket of the server that has the disks. Default: each disk's server is looked for. */
  control?: string;
  /** @internal Default: the base of an overlay is looked for in the repository that takes the checkpoint. */
  openRemote?: SourceOptions["openRemote"];
  /** @internal */
  followUrls?: boolean;
}

export interface CheckpointResult extends BackupResult {
  /** How long the guest stood still. */
  pauseSeconds: number;
}

async function describe(qmp: Qmp, { memoryId, command }: QemuProcess, disks: ServedDisk[]): Promise<Description> {
  const { qemu } = await qmp.execute<{ qemu: Record<"major" | "minor" | "micro", number> }>("query-version");
  return {
    qemuVersion: `${qemu.major}.${qemu.minor}.${qemu.micro}`,
    machineType: (await qmp.property<string>("/machine", "type")).replace(/-machine$/, ""),
    memoryId,
    disks: disks.map(({ description }) => description),
    command,
  };
}

function withTemporaryHint(files: HostFile[]): (error: unknown) => never {
  return (error) => {
    if (!(error instanceof SvdError) || !files.some(({ name }) => name === error.file)) throw error;
    throw new SvdError(error.code, error.message, { hint: "Set TMPDIR to a folder with room for the guest's memory." });
  };
}

/** The guest is paused only for the capture, and goes on whatever fails. Nothing is visible until all is stored. */
export async function checkpoint(
  machine: RunningMachine,
  repository: Repository,
  options: CheckpointOptions,
): Promise<CheckpointResult> {
  const { signal } = options;
  checkNames(options.name, [...Object.keys(machine.disks), STATE_PART, DESCRIPTION_PART, MEMORY_PART]);
  const qmp = await Qmp.connect(machine.qmp);
  const files: HostFile[] = [];
  const opened = (file: HostFile): HostFile => files[files.push(file) - 1];
  try {
    const qemu = await findQemu(qmp);
    const disks = await findDisks(qmp, qemu.pid, machine.disks, options);
    const description = await describe(qmp, qemu, disks);
    const memory = opened(new HostFile(qemu.memoryPath, "unlocked"));
    const [copy, state] = [opened(createTemporaryFile()), opened(createTemporaryFile())];
    const explain = withTemporaryHint([copy, state]);
    copy.extend(qemu.memoryBytes);
    const storeMemory = await memorySource(copy, options);
    await updateCopy(memory, copy, signal).catch(explain);

    const time = new Date();
    let images: Image[] = [];
    const pauseSeconds = await whilePaused(qmp, () => {
      throwIfCancelled(signal);
      const patience = AbortSignal.any([AbortSignal.timeout(MOST_SNAPSHOT_MS), ...(signal ? [signal] : [])]);
      return settleAll([
        // In this order, since a device may write to memory when it is saved.
        saveDeviceState(qmp, state, signal)
          .then(() => updateCopy(memory, copy, signal))
          .catch(explain),
        freezeDisks(disks, time, patience).then((frozen) => {
          images = frozen;
        }),
      ]);
    });
    // The monitor is free for others during the upload.
    qmp.close();

    const stateBytes: BackupSource["disk"] = {
      size: state.size,
      read: async (offset, target) => void (await state.read(offset, target)),
      extents: allData,
    };
    const parts: BackupSource[] = [
      { disk: stateBytes, part: { name: STATE_PART, kind: "file" } },
      { disk: readableOf(encodeDescription(description)), part: { name: DESCRIPTION_PART, kind: "file" } },
    ];
    const { openRemote = (name) => openVersion(repository, parseBackingName(name).version) } = options;
    const store = (): Promise<BackupResult> =>
      storeImages(images, parts, repository, { ...options, openRemote, time }, storeMemory);
    return { ...(await onceUnlocked(store, options)), pauseSeconds };
  } finally {
    qmp.close();
    for (const file of files) file.close();
  }
}
