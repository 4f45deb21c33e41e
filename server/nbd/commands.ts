// What each command may ask, and how it is carried out when it has to wait for the disk.

import type { Disk } from "../../driver/disk.js";
import { SvdError, toSvdError } from "../../format/error.js";
import {
  Command,
  CommandFlag,
  type Descriptor,
  descriptorsIn,
  Errno,
  MAX_PAYLOAD_BYTES,
  type Refusal,
  type Request,
  refusalFor,
  writeBlockStatus,
  writeReadHeader,
  writeRefusal,
  writeSimpleReply,
} from "../../format/nbd/transmission.js";
import { MiB } from "../../format/units.js";
import { SMALL_REQUEST_BYTES } from "./buffer-pool.js";
import type { Agreement, MetaContext } from "./offer.js";

const CACHE_STEP_BYTES = 1 * MiB;

const invalid = (message: string): Refusal => ({ error: Errno.EINVAL, message });
const PAST_THE_END = "the request reaches past the end of the export";
const TOO_LONG = `a request carries at most ${MAX_PAYLOAD_BYTES} bytes`;

function flagsAllowed(command: number, structured: boolean): number {
  if (command === Command.READ && structured) return CommandFlag.FUA | CommandFlag.DF;
  if (command === Command.WRITE_ZEROES) return CommandFlag.FUA | CommandFlag.NO_HOLE | CommandFlag.FAST_ZERO;
  return command === Command.BLOCK_STATUS ? CommandFlag.FUA | CommandFlag.REQ_ONE : CommandFlag.FUA;
}

/** Why a request must not reach the disk, if there is a reason. */
export function objectionTo({ command, flags, offset, length }: Request, agreement: Agreement): Refusal | undefined {
  if (command > Command.BLOCK_STATUS) return invalid("unknown command");
  if (flags & ~flagsAllowed(command, agreement.structured)) return invalid("a flag does not apply to the command");
  if (command === Command.FLUSH) return offset + length === 0 ? undefined : invalid("a flush has no range");
  const writes = command === Command.WRITE || command === Command.WRITE_ZEROES;
  if ((writes || command === Command.TRIM) && agreement.export.readOnly) return refusalFor("READ_ONLY");
  if (offset + length > agreement.export.disk.size) {
    return writes ? { error: Errno.ENOSPC, message: PAST_THE_END } : invalid(PAST_THE_END);
  }
  if (length > MAX_PAYLOAD_BYTES) {
    if (command === Command.READ && agreement.structured) return { error: Errno.EOVERFLOW, message: TOO_LONG };
    if (command === Command.READ || command === Command.WRITE) return invalid(TOO_LONG);
  }
  if (command !== Command.BLOCK_STATUS) return undefined;
  if (agreement.contexts.length === 0) return invalid("no metadata context is selected");
  return length === 0 ? invalid("an empty range has no status") : undefined;
}

/** The size of the buffer that `execute` needs, a reply's header aside. */
export function bytesNeededBy({ command, length }: Request): number {
  if (command === Command.READ || command === Command.WRITE) return length;
  if (command === Command.CACHE) return Math.min(length, CACHE_STEP_BYTES);
  return command === Command.BLOCK_STATUS ? SMALL_REQUEST_BYTES : 0;
}

/** Carries out a request, whose payload is in `buffer`, and leaves the reply there. Returns the reply's length. */
export async function execute(
  request: Request,
  buffer: Buffer,
  agreement: Agreement,
  onFailure: (error: SvdError) => void,
): Promise<number> {
  const { command, flags, offset, length } = request;
  const { disk, counters, readOnly } = agreement.export;
  const startedAt = performance.now();
  try {
    switch (command) {
      case Command.READ: {
        const dataAt = writeReadHeader(buffer, 0, request, agreement.structured);
        if (length > 0) await disk.read(offset, buffer.subarray(dataAt, dataAt + length));
        agreement.export.hasRead(length, startedAt);
        return dataAt + length;
      }
      case Command.BLOCK_STATUS:
        return writeBlockStatus(buffer, request, await blockStatus(request, agreement.contexts));
      case Command.CACHE:
        await prefetch(disk, request, buffer);
        break;
      case Command.FLUSH:
        if (!readOnly) await disk.flush();
        agreement.export.hasFlushed(startedAt);
        break;
      default:
        if (length > 0) await change(disk, request, buffer);
        if (flags & CommandFlag.FUA) await disk.flush();
        if (command === Command.WRITE) agreement.export.hasWritten(length, startedAt);
    }
    return writeSimpleReply(buffer, 0, request);
  } catch (thrown) {
    const error = toSvdError(thrown);
    counters.errors++;
    // ENOTSUP has one meaning in NBD, "zeroing would be slow", and that is an answer rather than a fault.
    const unsupported = error.code === "UNSUPPORTED";
    const slowZero = unsupported && (flags & CommandFlag.FAST_ZERO) !== 0;
    if (!slowZero) onFailure(error);
    const refusal = refusalFor(unsupported && !slowZero ? "IO" : error.code);
    return writeRefusal(buffer, 0, request, refusal, agreement.structured);
  }
}

function change(disk: Disk, { command, flags, offset, length }: Request, payload: Buffer): Promise<void> {
  if (command === Command.WRITE) return disk.write(offset, payload.subarray(0, length));
  if (command === Command.TRIM) return disk.discard(offset, length);
  return disk.zero(offset, length, {
    keepAllocated: (flags & CommandFlag.NO_HOLE) !== 0,
    fastOnly: (flags & CommandFlag.FAST_ZERO) !== 0,
  });
}

/** Reading warms every cache on the way. As this is only a hint, it costs no more than the longest read. */
async function prefetch(disk: Disk, { offset, length }: Request, scratch: Buffer): Promise<void> {
  const end = offset + Math.min(length, MAX_PAYLOAD_BYTES);
  for (let at = offset; at < end; at += CACHE_STEP_BYTES) {
    await disk.read(at, scratch.subarray(0, Math.min(CACHE_STEP_BYTES, end - at)));
  }
}

async function blockStatus({ flags, offset, length }: Request, contexts: MetaContext[]): Promise<Descriptor[][]> {
  const maxCount = flags & CommandFlag.REQ_ONE ? 1 : descriptorsIn(SMALL_REQUEST_BYTES / contexts.length);
  const lists: Descriptor[][] = [];
  for (const context of contexts) lists.push(trimmed(await context(offset, length), length, maxCount));
  return lists;
}

/** Joins like neighbours, and stops at `length` bytes or `maxCount` descriptors. */
function trimmed(runs: Descriptor[], length: number, maxCount: number): Descriptor[] {
  const descriptors: Descriptor[] = [];
  let left = length;
  for (const run of runs) {
    const covered = Math.min(run.length, left);
    if (covered === 0) continue;
    const last = descriptors.at(-1);
    if (last?.flags === run.flags) last.length += covered;
    else if (descriptors.length < maxCount) descriptors.push({ length: covered, flags: run.flags });
    else break;
    left -= covered;
  }
  if (descriptors.length === 0) throw new SvdError("IO", "a metadata context described nothing");
  return descriptors;
}
