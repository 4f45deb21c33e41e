// All that can be set on a file besides its bytes: owner, permissions, ACL, extended attributes and chattr's flags.
import { closeSync, constants, fchmodSync, fchownSync, fstatSync, openSync, type Stats, statSync } from "node:fs";
import { errnoOf } from "../../format/error.js";
import { cString, decodeName } from "../../format/file-name.js";
import { KiB } from "../../format/units.js";
import type { HostFile } from "./file.js";
import { loadLibc } from "./libc.js";
import { linux } from "./syscalls.js";

const FLAGS = { get: 0x80086601, set: 0x40086602 };
const FS_NOCOW_FL = 0x00800000;
/** chattr's s, u, c, S, d, A, m, j, t, C and x. Not a and i, which forbid writing. */
const INHERITED_FLAGS = 0x0280c4cf;
/** A `struct fsxattr`: XFS's allocation hints, and the project whose quota the file counts against. */
const HINTS = { get: 0x801c581f, set: 0x401c5820 };
const [XFLAGS, EXTENT_SIZE, PROJECT, COW_EXTENT_SIZE] = [0, 1, 3, 4];
const HINT_XFLAGS = 0x10800;

const ACL = "system.posix_acl_access";
const [ACL_GROUP_OBJ, ACL_OTHER] = [0x04, 0x20];
/** These vouch for a file's bytes, and the kernel drops or renews them when it is written. */
const OF_CONTENT = ["security.capability", "security.evm", "security.ima"];
/** The kernel's limit, for a value and for the list of names. */
const MOST_XATTR_BYTES = 64 * KiB;

function bind() {
  const { libc } = loadLibc();
  return {
    ioctl: libc.func("int ioctl(int, unsigned long, void *)"),
    list: libc.func("intptr_t listxattr(const void *, void *, size_t)"),
    get: libc.func("intptr_t getxattr(const void *, const void *, void *, size_t)"),
    set: libc.func("int fsetxattr(int, const void *, const void *, size_t, int)"),
    remove: libc.func("int fremovexattr(int, const void *)"),
    scratch: Buffer.allocUnsafeSlow(MOST_XATTR_BYTES),
  };
}

let bound: ReturnType<typeof bind> | undefined;

function calls(): ReturnType<typeof bind> {
  bound ??= bind();
  return bound;
}

/** All zeroes on a file system that has no such thing. */
function query(fd: number, request: number): Uint32Array {
  const words = new Uint32Array(new ArrayBuffer(32));
  calls().ioctl(fd, request, words);
  return words;
}

function addFlags(fd: number, added: number): boolean {
  const flags = query(fd, FLAGS.get);
  if ((flags[0] & added) === added) return true;
  flags[0] |= added;
  return calls().ioctl(fd, FLAGS.set, flags) === 0;
}

/** As `chattr +C`, for a file that is still empty. File systems without copy-on-write refuse, which does no harm. */
export function turnOffCopyOnWrite(fd: number): void {
  if (linux) addFlags(fd, FS_NOCOW_FL);
}

function copyHints(from: number, fd: number): boolean {
  const [wanted, own] = [query(from, HINTS.get), query(fd, HINTS.get)];
  // A folder with a project takes no file of another, so that is only compared.
  const inProject = wanted[PROJECT] === own[PROJECT];
  if (wanted[EXTENT_SIZE] === 0 && wanted[COW_EXTENT_SIZE] === 0) return inProject;
  own[XFLAGS] |= wanted[XFLAGS] & HINT_XFLAGS;
  for (const word of [EXTENT_SIZE, COW_EXTENT_SIZE]) own[word] = wanted[word];
  return calls().ioctl(fd, HINTS.set, own) === 0 && inProject;
}

function copyFlags(model: string, fd: number): boolean {
  let from: number;
  try {
    from = openSync(model, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch {
    return false;
  }
  const kept = [addFlags(fd, query(from, FLAGS.get)[0] & INHERITED_FLAGS), copyHints(from, fd)];
  closeSync(from);
  return kept.every(Boolean);
}

function xattrNames(path: string): string[] {
  const { list, scratch } = calls();
  const length = Math.max(0, Number(list(cString(path), scratch, scratch.length)));
  return decodeName(scratch.subarray(0, length)).split("\0").slice(0, -1);
}

function readXattr(path: string, name: string): Buffer | undefined {
  const { get, scratch } = calls();
  const length = Number(get(cString(path), cString(name), scratch, scratch.length));
  return length < 0 ? undefined : Buffer.from(scratch.subarray(0, length));
}

function writeXattr(fd: number, name: string, value: Buffer | undefined): boolean {
  if (!value) return false;
  // A label that the file was born with may be one that we are not allowed to set.
  if (calls().set(fd, cString(name), value, value.length, 0) === 0) return true;
  return readXattr(`/proc/self/fd/${fd}`, name)?.equals(value) ?? false;
}

/** After a 4-byte version, each entry is a 2-byte tag, 2 bytes of permissions and a 4-byte id, little-endian. */
function narrowOwningGroup(acl: Buffer): void {
  const permissionsAt = new Map<number, number>();
  for (let at = 4; at < acl.length; at += 8) permissionsAt.set(acl.readUInt16LE(at), at + 2);
  acl[permissionsAt.get(ACL_GROUP_OBJ) as number] &= acl[permissionsAt.get(ACL_OTHER) as number];
}

function allowed(change: () => void): boolean {
  try {
    change();
    return true;
  } catch (error) {
    if (["EPERM", "EACCES", "EINVAL", "ENOTSUP", "ENOSYS"].includes(errnoOf(error) ?? "")) return false;
    throw error;
  }
}

/** The owner comes last, since a file that has been given away can no longer be changed. */
function copyAccess(fd: number, { uid, gid, mode }: Stats, acl: Buffer | undefined): boolean {
  allowed(() => fchownSync(fd, -1, gid));
  // What was granted to one group must not pass to another.
  const inGroup = fstatSync(fd).gid === gid;
  if (acl && !inGroup) narrowOwningGroup(acl);
  const hasAcl = acl !== undefined && writeXattr(fd, ACL, acl);
  // The folder may have given it one.
  if (linux && !hasAcl) calls().remove(fd, cString(ACL));
  // With an ACL, the group's bits are the most that any entry grants.
  const groupBits = hasAcl || (inGroup && !acl) ? mode & 0o070 : mode & (mode << 3) & 0o070;
  allowed(() => fchmodSync(fd, (mode & 0o707) | groupBits));
  allowed(() => fchownSync(fd, uid, -1));
  const now = fstatSync(fd);
  return now.uid === uid && now.gid === gid && (now.mode & 0o7777) === (mode & 0o7777) && hasAcl === Boolean(acl);
}

/**
 * Gives a new, empty file what is set on the file or device at `model`, as far as we are allowed to, and never makes
 * it more open than that. With `writable`, its owner may write to it in any case. Returns whether nothing was lost.
 */
export function inheritAttributes(file: HostFile, model: string, { writable = false } = {}): boolean {
  const { fd } = file.descriptor;
  const stats = statSync(model);
  if (writable) stats.mode |= 0o600;
  const names = linux ? xattrNames(model) : [];
  const kept: boolean[] = [];
  if (linux && stats.isFile()) {
    kept.push(copyFlags(model, fd));
    for (const name of names) {
      if (name !== ACL && !OF_CONTENT.includes(name)) kept.push(writeXattr(fd, name, readXattr(model, name)));
    }
  }
  kept.push(copyAccess(fd, stats, names.includes(ACL) ? readXattr(model, ACL) : undefined));
  return kept.every(Boolean);
}
