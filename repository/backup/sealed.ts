// Every stored byte of a backup belongs to a sealed block, which is checked before it is used.
import { loadZstd } from "../../driver/codec/zstd.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";
import { isDamage } from "../damage.js";
import type { Repository } from "../repository.js";
import { type GetOptions, objectName } from "../store/store.js";

const PURPOSE = "backup";
const LENGTH_SIZE = 4;
const MAX_CONTENT_BYTES = 1024 * MiB;

/** EBADMSG and EUCLEAN, for which Node has no names: a file system has found damage of its own. */
const FILE_SYSTEM_ERRORS = new Set([-74, -117]);

/** Whether the stored bytes are at fault. A store that refuses, or is out of reach, says nothing about them. */
export function isUnreadable(error: unknown): error is SvdError {
  if (isDamage(error)) return true;
  if (!(error instanceof SvdError) || error.code !== "IO") return false;
  const cause = error.cause as NodeJS.ErrnoException | undefined;
  return cause === undefined || cause.code === "EIO" || FILE_SYSTEM_ERRORS.has(cause.errno ?? 0);
}

/** For `catch`: lets everything else through. */
export function onUnreadable<T>(handle: (error: SvdError) => T): (error: unknown) => T {
  return (error) => {
    if (isUnreadable(error)) return handle(error);
    throw error;
  };
}

export function seal(repository: Repository, context: string, content: Buffer): Buffer {
  return repository.keyring.seal(PURPOSE, context, content);
}

export function unseal(repository: Repository, context: string, block: Buffer): Buffer {
  return repository.keyring.unseal(PURPOSE, context, block);
}

/** The frame of a packed block. It lies in `room`, if that is ample. */
export async function compress(content: Buffer, room?: Buffer): Promise<Buffer> {
  return (await loadZstd()).compress(content, undefined, room);
}

/** A packed block, in pieces. Zeroes after the frame bring it up to at least `minBytes`. */
export function sealFrame(
  repository: Repository,
  context: string,
  frame: Buffer,
  contentBytes: number,
  minBytes = 0,
): Buffer[] {
  const length = Buffer.allocUnsafe(LENGTH_SIZE);
  length.writeUInt32BE(contentBytes);
  const padding = minBytes > frame.length ? [Buffer.alloc(minBytes - frame.length)] : [];
  return repository.keyring.sealPieces(PURPOSE, context, [length, frame, ...padding]);
}

/** Compresses and seals. */
export async function pack(repository: Repository, context: string, content: Buffer, minBytes = 0): Promise<Buffer> {
  return Buffer.concat(sealFrame(repository, context, await compress(content), content.length, minBytes));
}

/** Content of just the length of `into` goes there, which saves a buffer. */
export async function unpack(repository: Repository, context: string, block: Buffer, into?: Buffer): Promise<Buffer> {
  const packed = unseal(repository, context, block);
  const length = packed.readUInt32BE(0);
  if (length <= MAX_CONTENT_BYTES) {
    const content = into?.length === length ? into : Buffer.allocUnsafe(length);
    if ((await (await loadZstd()).decompress(packed.subarray(LENGTH_SIZE), content)) === length) return content;
  }
  throw new SvdError("CORRUPT", "a block has the wrong length");
}

export type Fetch = (range?: GetOptions["range"]) => Promise<Buffer>;

/** Runs `read` on one copy of an object after another, until one is sound. A cache gets a second chance. */
export async function readSound<T>(
  { store }: Repository,
  copies: readonly string[],
  read: (fetch: Fetch) => Promise<T>,
): Promise<T> {
  let failure: SvdError | undefined;
  for (const key of copies) {
    for (const refetch of [false, true]) {
      try {
        return await read((range) => store.get(key, { range, refetch }));
      } catch (thrown) {
        const error = toSvdError(thrown, objectName(store, key));
        const refused: boolean = !isUnreadable(error);
        if (refused && error.code !== "IO") throw error;
        // A copy that could not be had may be sound, so its error outranks damage to the others.
        if (failure === undefined || failure.code === "NOT_FOUND" || refused) failure = error;
        if (error.code !== "CORRUPT") break;
      }
    }
  }
  throw failure;
}

/** Stores an object that is one block. */
export async function putPacked(repository: Repository, key: string, content: Buffer): Promise<void> {
  await repository.store.put(key, await pack(repository, key, content));
}

/** Reads an object that is one block. All its copies are sealed under the key of the first. */
export function getPacked<T>(
  repository: Repository,
  key: string,
  decode: (content: Buffer) => T,
  copies: readonly string[] = [key],
): Promise<T> {
  return readSound(repository, copies, async (fetch) => decode(await unpack(repository, key, await fetch())));
}
