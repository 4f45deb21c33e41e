// Makes a layer's log, and judges one that is found. A log speaks of the page cache, and of the image as its writer
// left it. Replayed on anything else, it would map clusters that hold no data, or another's.
import * as fs from "node:fs";
import { uptime } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { errnoOf, toSvdError } from "../../format/error.js";
import {
  decodeLogHead,
  encodeLogHead,
  LOG_HEAD_BYTES,
  LOG_STATE,
  type LogIdentity,
  logBytes,
  SLOT,
  shapeFor,
} from "../../format/svd/recovery-log.js";
import { turnOffCopyOnWrite } from "../host/attributes.js";
import { shareEventLoop } from "../host/event-loop.js";
import { mapFile } from "../host/mapped-file.js";
import { bootId, mountSerial } from "../host/page-cache.js";
import { linux } from "../host/syscalls.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { RecoveryLog } from "./log.js";
import { folderOf, LOG_NAME, logPathIn } from "./log-path.js";

const { O_RDONLY, O_RDWR, O_CREAT, O_EXCL, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
/** A living writer holds a lock on this byte of its log. */
const OWNER_BYTE = 0;
/** A call that storage holds up outlasts a kill, and dates the file when it ends. */
const LONGEST_CALL_MS = 600_000;

export type Verdict = { path: string; session?: Buffer } & (
  | { kind: "none" | "finished" }
  | { kind: "live" }
  | { kind: "pending"; identity: LogIdentity }
  /** It must not be replayed, by anybody. */
  | { kind: "void"; reason: string }
  /** It may hold writes, but not for this process to replay. */
  | { kind: "foreign"; reason: string }
);

const statsOf = ({ file }: Qcow2Layer): fs.BigIntStats => fs.fstatSync(file.descriptor.fd, { bigint: true });

function mapLog(fd: number, path: string, identity: LogIdentity, layer: Qcow2Layer): RecoveryLog {
  return new RecoveryLog(path, identity, mapFile(fd, logBytes(identity)), layer.files);
}

/** Gives a writable layer an empty log in `folder`. The layer need not have a name yet. */
export async function createLog(layer: Qcow2Layer, folder: string, session: Buffer): Promise<RecoveryLog> {
  const { dev, ino, uid, birthtimeNs, ctimeNs } = statsOf(layer);
  const path = logPathIn(folder, ino);
  const identity = {
    ...shapeFor(layer.size),
    session,
    boot: bootId(),
    mount: mountSerial(folder, dev),
    device: dev,
    inode: ino,
    // Where there are no birth times, Node gives the change time.
    birthNs: birthtimeNs === ctimeNs ? 0n : birthtimeNs,
  };
  await fs.promises.rm(path, { force: true });
  const fd = await promisify(fs.open)(path, O_RDWR | O_CREAT | O_EXCL, 0o600);
  try {
    linux?.lockByte(fd, OWNER_BYTE, true);
    // So that the image's owner can recover after root's server. Where root may not, root alone can.
    if (process.geteuid?.() === 0) await promisify(fs.fchown)(fd, Number(uid), -1).catch(() => {});
    turnOffCopyOnWrite(fd);
    fs.writeSync(fd, encodeLogHead(identity));
    await shareEventLoop();
    return mapLog(fd, path, identity, layer);
  } catch (error) {
    fs.closeSync(fd);
    fs.rmSync(path, { force: true });
    throw error;
  }
}

/** Opens a log that `judgeLog` found pending, for a layer that is writable. */
export function resumeLog(layer: Qcow2Layer, { path, identity }: Verdict & { kind: "pending" }): RecoveryLog {
  let fd: number | undefined;
  try {
    fd = fs.openSync(path, O_RDWR | O_NOFOLLOW | O_NONBLOCK);
    // The name may have been given to another file since.
    const again = judgeOpen(layer, fd, path);
    if (again.kind !== "pending" || !again.identity.session.equals(identity.session)) throw new Error("it has changed");
    linux?.lockByte(fd, OWNER_BYTE, true);
    return mapLog(fd, path, again.identity, layer);
  } catch (error) {
    if (fd !== undefined) fs.closeSync(fd);
    throw toSvdError(error, path);
  }
}

export function judgeLog(layer: Qcow2Layer): Verdict {
  const { path: image, state } = layer.file.descriptor;
  if (!fs.existsSync(image)) return { kind: "none", path: image };
  const path = logPathIn(folderOf(image), state.inode);
  let fd: number;
  try {
    fd = fs.openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
  } catch (error) {
    if (errnoOf(error) === "ENOENT") return { kind: "none", path };
    if (!["EACCES", "ELOOP", "ENXIO"].includes(errnoOf(error) ?? "")) throw toSvdError(error, path);
    return unreadable(layer, path, "this user cannot read it");
  }
  try {
    return judgeOpen(layer, fd, path);
  } finally {
    fs.closeSync(fd);
  }
}

const REBOOTED = "the host has restarted or lost power since";
const WRITTEN = "another program has written to the image since";

/** All that can be said of a log without believing its bytes. */
function unreadable(layer: Qcow2Layer, path: string, reason: string): Verdict {
  if (!layer.isLogged) return { kind: "void", path, reason: WRITTEN };
  if (fs.lstatSync(path).ctimeMs < Date.now() - uptime() * 1000) return { kind: "void", path, reason: REBOOTED };
  return { kind: "foreign", path, reason };
}

function judgeOpen(layer: Qcow2Layer, fd: number, path: string): Verdict {
  const [stats, image] = [fs.fstatSync(fd), statsOf(layer)];
  // Whoever can write a log can rearrange the disk.
  if (![0, process.geteuid?.(), Number(image.uid)].includes(stats.uid)) {
    return unreadable(layer, path, `it belongs to user ${stats.uid}, who does not own the image`);
  }
  if (!stats.isFile() || stats.nlink > 1 || stats.mode & 0o022) {
    return unreadable(layer, path, "others could have written it");
  }
  if (linux?.isByteLockedByOthers(fd, OWNER_BYTE)) return { kind: "live", path };
  const head = Buffer.alloc(LOG_HEAD_BYTES);
  fs.readSync(fd, head, 0, head.length, 0);
  const identity = decodeLogHead(head, stats.size);
  if (identity === "newer") return unreadable(layer, path, "a newer svd wrote it");
  const slot = (number: number): number => head.readDoubleLE(number * 8);
  if (identity === "damaged") {
    // A writer that was killed while it made the log had not marked the image yet.
    if (!layer.isLogged) return { kind: "finished", path };
    return { kind: "void", path, reason: "it is damaged, as a power cut leaves it" };
  }
  const found = { path, session: identity.session };
  const isIdle = slot(SLOT.state) === LOG_STATE.new || slot(SLOT.state) === LOG_STATE.finished;
  if (isIdle && identity.boot.equals(bootId())) return { kind: "finished", ...found };
  const reason = whyVoid(layer, image, identity, slot);
  return reason ? { kind: "void", ...found, reason } : { kind: "pending", ...found, identity };
}

function whyVoid(
  layer: Qcow2Layer,
  image: fs.BigIntStats,
  { boot, mount, device, inode, birthNs }: LogIdentity,
  slot: (number: number) => number,
): string | undefined {
  if (!boot.equals(bootId())) return REBOOTED;
  const mountNow = mountSerial(folderOf(layer.file.descriptor.path), image.dev);
  if (device !== image.dev || (mount && mountNow && mount !== mountNow)) return "the file system has been mounted anew";
  if (inode !== image.ino || (birthNs && birthNs !== image.birthtimeNs)) return "the image has been replaced since";
  if (slot(SLOT.state) !== LOG_STATE.open) return "a flush of the image failed";
  // Whatever knows qcow2 clears the bit before it writes. The times are for cp and dd.
  if (!layer.isLogged) return WRITTEN;
  const latestMs = slot(SLOT.changedAtMs) + 1 + (slot(SLOT.calls) > 0 ? LONGEST_CALL_MS : 0);
  const times = layer.files.map(({ descriptor }) => fs.fstatSync(descriptor.fd).mtimeMs);
  const clockWentBack = slot(SLOT.changedAtMs) < slot(SLOT.modifiedMs);
  return Math.max(...times) > latestMs || (times[0] < slot(SLOT.modifiedMs) && !clockWentBack) ? WRITTEN : undefined;
}

function isAbandoned(path: string): boolean {
  const fd = fs.openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
  try {
    // A new one is locked before it is given a size.
    return fs.fstatSync(fd).size > 0 && !linux?.isByteLockedByOthers(fd, OWNER_BYTE);
  } finally {
    fs.closeSync(fd);
  }
}

/** Removes the logs in `folder` that have no writer and no image, such as that of a snapshot that never got a name. */
export async function removeOrphanLogs(folder: string): Promise<void> {
  const orphans = new Map<string, string>();
  for (const name of await fs.promises.readdir(folder)) {
    const inode = LOG_NAME.exec(name)?.[1];
    try {
      if (inode && isAbandoned(join(folder, name))) orphans.set(inode, join(folder, name));
    } catch {
      // Gone, or another user's.
    }
  }
  if (orphans.size === 0) return;
  // Listed anew: the image of a log that was abandoned by now has its name by now.
  for (const name of await fs.promises.readdir(folder)) {
    orphans.delete(`${(await fs.promises.lstat(join(folder, name), { bigint: true })).ino}`);
  }
  for (const path of orphans.values()) if (isAbandoned(path)) fs.rmSync(path);
}
