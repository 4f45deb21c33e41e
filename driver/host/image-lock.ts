// QEMU's image locks: a shared lock on byte 100 + n for each permission held, and on byte 200 + n for each
// one denied to others. Both sides lock first and test second, so of two racers at most one wins.
import { errnoOf, SvdError } from "../../format/error.js";
import { linux } from "./syscalls.js";

/** `unlocked` reads a file whatever others do to it. */
export type Access = "read" | "write" | "unlocked";

const [HOLDS, DENIES] = [100, 200];
const [READ, WRITE, RESIZE] = [0, 1, 3];
const READER_BYTES = [HOLDS + READ, DENIES + WRITE, DENIES + RESIZE];
const WRITER_BYTES = [HOLDS + WRITE, HOLDS + RESIZE];

function setBytes(fd: number, bytes: number[], locked: boolean): void {
  for (const byte of bytes) linux?.lockByte(fd, byte, locked);
}

function anyTaken(fd: number, bytes: number[]): boolean {
  return bytes.some((byte) => linux?.isByteLockedByOthers(fd, byte));
}

export function isBeingWritten(fd: number): boolean {
  return anyTaken(fd, WRITER_BYTES);
}

export function lockForReading(fd: number): void {
  try {
    setBytes(fd, READER_BYTES, true);
    if (!isBeingWritten(fd) && !anyTaken(fd, [DENIES + READ])) return;
  } catch (error) {
    if (errnoOf(error) !== "EAGAIN" && errnoOf(error) !== "EACCES") throw error;
  }
  throw new SvdError("LOCKED", "the image is locked: another process is writing to it", {
    hint: "Stop that process first. Commands that only look at an image take -U to read it anyway.",
  });
}

/** For a descriptor that is locked for reading, and stays so if this fails. */
export function lockForWriting(fd: number): void {
  setBytes(fd, WRITER_BYTES, true);
  if (!anyTaken(fd, [DENIES + WRITE, DENIES + RESIZE])) return;
  unlockWriting(fd);
  throw new SvdError("LOCKED", "the image is locked: it is in use elsewhere, perhaps as a backing file");
}

export function unlockWriting(fd: number): void {
  setBytes(fd, WRITER_BYTES, false);
}

/** Moves a reader's locks to another descriptor of the file, with no moment unlocked. */
export function moveReadLock(from: number, to: number): void {
  setBytes(to, READER_BYTES, true);
  setBytes(from, READER_BYTES, false);
}
