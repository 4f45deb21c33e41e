// What is taken from a paused QEMU, into temporary files.
import { closeSync } from "node:fs";
import { Socket } from "node:net";
import { advance, type Range } from "../../driver/disk.js";
import type { HostFile } from "../../driver/host/file.js";
import { lastError, loadLibc } from "../../driver/host/libc.js";
import { inParallel, throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { KiB, MiB } from "../../format/units.js";
import { type Qmp, unlessRefused } from "./qmp.js";

const [AF_UNIX, SOCK_STREAM_CLOEXEC] = [1, 0x80001];
const FD_NAME = "svd-checkpoint";
const STALL_MS = 10_000;
const PIECE_BYTES = MiB;
const COMPARED_BYTES = 64 * KiB;
const PIECES_AT_ONCE = 4;

/** The whole pieces in which either file has data. */
function* piecesOf(files: HostFile[], sizeBytes: number): Generator<Range> {
  // Looking for the end of a long run takes long, so each is looked at once.
  const extents = files.map(() => ({ hole: true, end: 0 }));
  for (let offset = 0; offset < sizeBytes; ) {
    for (const [at, file] of files.entries()) if (extents[at].end <= offset) extents[at] = file.extentAt(offset);
    const isHole = extents.every(({ hole }) => hole);
    const length = Math.min(PIECE_BYTES, sizeBytes - offset);
    if (!isHole) yield { offset, length };
    offset = advance(offset, isHole ? Math.min(...extents.map(({ end }) => end)) : offset + length);
  }
}

/**
 * Makes `copy` equal to the start of `memory`, and writes only what differs. Comparing is several times as fast as filling
 * a new file, so a first run while the guest goes on shortens the second, in its pause.
 */
export function updateCopy(memory: HostFile, copy: HostFile, signal?: AbortSignal): Promise<void> {
  const rooms = Array.from({ length: 2 * PIECES_AT_ONCE }, () => Buffer.allocUnsafeSlow(PIECE_BYTES));
  return inParallel(piecesOf([memory, copy], copy.size), PIECES_AT_ONCE, async ({ offset, length }, lane) => {
    throwIfCancelled(signal);
    const [now, before] = rooms.slice(2 * lane);
    if ((await memory.read(offset, now, 0, length)) < length) throw memory.cutShort("memory", offset);
    await copy.read(offset, before, 0, length);
    const differs = (at: number, end = Math.min(length, at + COMPARED_BYTES)): boolean =>
      now.compare(before, at, end, at, end) !== 0;
    for (let start = 0, end = 0; start < length; start = end + COMPARED_BYTES) {
      for (end = start; end < length && differs(end); ) end += COMPARED_BYTES;
      if (end > start) await copy.write(offset + start, now, start, Math.min(end, length) - start);
    }
  });
}

/** Has QEMU migrate into `target`. It is sent a socket, so it needs no right to any path, and runs no command. */
export async function saveDeviceState(qmp: Qmp, target: HostFile, signal?: AbortSignal): Promise<void> {
  const pair = new Int32Array(2);
  const socketpair = loadLibc().libc.func("int socketpair(int, int, int, void *)");
  if (socketpair(AF_UNIX, SOCK_STREAM_CLOEXEC, 0, pair) < 0) throw toSvdError(lastError("socketpair"));
  const stream = new Socket({ fd: pair[0], writable: false, signal }).on("error", () => {});
  const failure = (reason: string): SvdError =>
    new SvdError("IO", `QEMU could not save the machine's devices: ${reason}`, { file: qmp.path });
  try {
    await qmp.execute("getfd", { fdname: FD_NAME }, pair[1]).finally(() => closeSync(pair[1]));
    await qmp.execute("migrate", { uri: `fd:${FD_NAME}` }).catch(async (error) => {
      await qmp.execute("closefd", { fdname: FD_NAME }).catch(unlessRefused);
      throw error;
    });
    stream.setTimeout(STALL_MS, () => stream.destroy(failure(`nothing came for ${STALL_MS / 1000} s`)));
    for await (const piece of stream) await target.write(target.size, piece);
    const result = await qmp.execute<{ status: string; "error-desc"?: string }>("query-migrate");
    if (result.status !== "completed") throw failure(result["error-desc"] ?? result.status);
  } catch (error) {
    throw toSvdError(error);
  } finally {
    stream.destroy();
  }
}
