// Backups of disks that a server has open: it takes a snapshot, which stays, and the layers that this freezes are read.
import { readdirSync } from "node:fs";
import { basename, dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { unlessUnreachable } from "../../driver/chain/backing-name.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { BackupResult } from "../../repository/backup/create.js";
import { newVersionId } from "../../repository/names.js";
import type { SnapshotResult } from "../control/api.js";
import type { ControlClient } from "../control/client.js";
import { freeName } from "../history/links.js";
import { backupName, roleOf } from "../history/names.js";
import { realPlace } from "../snapshot/top-note.js";
import type { BackupOptions, Image } from "./request.js";

const RETRY_MS = 250;
/** For a merge of the server's own, which has the layers under the snapshot locked. */
const MOST_WAIT_MS = 30 * 60_000;

interface LiveBackupResult extends BackupResult {
  /** The layer that was backed up, of the first disk. */
  frozen: string;
  /** The layer that the guest now writes to. */
  top: string;
}

/** `vm.qcow2`, and any earlier result of this, give `vm.20260301-020000-1a2b.qcow2`. */
function nextTopName(image: string, time: Date): string {
  const stem = basename(image).replace(/(\.\d{8}-\d{6}-[\da-f]{4})?\.(qcow2|raw|img)$/, "");
  // Not `join`, which would take `link/..` apart.
  return `${dirname(image)}/${stem}.${newVersionId(time).slice(0, 20)}.qcow2`;
}

function hasNamedSnapshot(disk: string): boolean {
  return (unlessUnreachable(() => readdirSync(dirname(disk))) ?? []).some((name) => roleOf(disk, name));
}

async function freeze(
  server: ControlClient,
  paths: string[],
  time: Date,
  options: BackupOptions,
): Promise<SnapshotResult["disks"]> {
  const { control, newTop, guestAgent, onNotice } = options;
  const places = paths.map(realPlace);
  if (newTop === undefined && (control === undefined || guestAgent !== undefined || places.some(hasNamedSnapshot))) {
    const name = freeName(places, backupName(time));
    return (
      await server.takeSnapshot(
        paths.map((image) => ({ image })),
        { name, guestAgent },
      )
    ).disks;
  }
  if (newTop !== undefined && (paths.length > 1 || guestAgent !== undefined)) {
    throw new SvdError("INVALID_ARGUMENT", "a new top can be named only for one disk, and without a guest agent");
  }
  const { disks } = await server.snapshot(
    paths.map((image) => ({ image, newTop: newTop ?? nextTopName(image, time) })),
  );
  // Now, because it holds even if the backup fails.
  for (const { top } of disks) onNotice?.(`the guest now writes to ${top}`);
  return disks;
}

/** `store` backs up images that are not in use. */
export async function backupLive(
  server: ControlClient,
  images: readonly Image[],
  options: BackupOptions,
  store: (images: Image[], options: BackupOptions) => Promise<BackupResult>,
): Promise<LiveBackupResult> {
  const [time, paths] = [new Date(), images.flatMap(({ source }) => (typeof source === "string" ? source : []))];
  if (paths.length < images.length)
    throw new SvdError("INVALID_ARGUMENT", "the disks of a running machine must all be on one server");
  const disks = await freeze(server, paths, time, options);
  const frozen = disks.map((disk, at) => ({
    name: images[at].name,
    source: disk.frozen,
    frozenFormat: disk.frozenFormat,
  }));
  const result = await onceUnlocked(() => store(frozen, { time, ...options }), options);
  return { ...result, frozen: disks[0].frozen, top: disks[0].top };
}

/** Runs `work`, which reads frozen layers, again for as long as a server has them locked. @internal */
export async function onceUnlocked<T>(work: () => Promise<T>, options: JobOptions): Promise<T> {
  for (let waitedMs = 0; ; waitedMs += RETRY_MS) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof SvdError) || error.code !== "LOCKED" || waitedMs >= MOST_WAIT_MS) throw error;
      if (waitedMs === 0) options.onNotice?.(`waiting for a job of the server (${error.message})`);
    }
    await sleep(RETRY_MS);
    throwIfCancelled(options.signal);
  }
}
