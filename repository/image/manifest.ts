// The manifest of a published image: which chunk lies where, in the clear, and the chunks' keys, sealed.
// docs/image-format.md is the spec.
import { createHash } from "node:crypto";
import { SvdError } from "../../format/error.js";
import { formatSize } from "../../format/size-text.js";
import { bytes, struct, u32, u64 } from "../../format/struct.js";
import { CHUNK_SIZE } from "../cache/chunk.js";
import { checkFormatVersion } from "../damage.js";
import { KEY_SIZE, type Keyring } from "../keyring.js";

const MAGIC = Buffer.from("SVDIMAGE");
const VERSION = 1;
const DIGEST_SIZE = 32;
const PURPOSE = "image manifest";
const HEADER = struct({ magic: bytes(MAGIC.length), version: u32, sizeBytes: u64, createdMs: u64, chunkCount: u32 });
const ENTRY = struct({ chunkIndex: u32, generation: u32, sealedBytes: u32, name: bytes(DIGEST_SIZE) });

const MOST_CHUNKS = 2 ** 21;
const LARGEST_DISK = 2 ** 32 * CHUNK_SIZE;

export interface ImageVersion {
  name: string;
  id: string;
}

export interface ChunkEntry {
  chunkIndex: number;
  generation: number;
  sealedBytes: number;
  name: string;
}

export interface KeyedEntry extends ChunkEntry {
  key: Buffer;
}

const digest = (content: Buffer): Buffer => createHash("sha256").update(content).digest();

/** Ties the sealed keys to the readable part, and both to one name and ID. */
function sealContext({ name, id }: ImageVersion, readable: Buffer): string {
  return `${name}@${id} ${digest(readable).toString("hex")}`;
}

export function checkImageLimits(sizeBytes: number, chunkCount: number): void {
  if (sizeBytes <= LARGEST_DISK && chunkCount <= MOST_CHUNKS) return;
  const [data, disk] = [formatSize(MOST_CHUNKS * CHUNK_SIZE), formatSize(LARGEST_DISK)];
  throw new SvdError("LIMIT", `a published image holds at most ${data} of data, on a disk of at most ${disk}`);
}

/** `entries` ascend by chunk index. */
export function encodeManifest(
  keyring: Keyring,
  version: ImageVersion,
  { sizeBytes, created, entries }: { sizeBytes: number; created: Date; entries: KeyedEntry[] },
): Buffer {
  const readable = Buffer.concat([
    HEADER.encode({ magic: MAGIC, version: VERSION, sizeBytes, createdMs: +created, chunkCount: entries.length }),
    ...entries.map((entry) => ENTRY.encode({ ...entry, name: Buffer.from(entry.name, "hex") })),
  ]);
  const keys = keyring.seal(PURPOSE, sealContext(version, readable), Buffer.concat(entries.map(({ key }) => key)));
  const body = Buffer.concat([readable, keys]);
  return Buffer.concat([body, digest(body)]);
}

/** A manifest, decoded an entry at a time. All but `unsealKeys` needs no key. */
export class Manifest {
  readonly sizeBytes: number;
  readonly created: Date;
  readonly chunkCount: number;

  constructor(readonly stored: Buffer) {
    const body = stored.subarray(0, -DIGEST_SIZE);
    const header = body.length >= HEADER.size ? HEADER.decode(body) : undefined;
    if (!header?.magic.equals(MAGIC) || !digest(body).equals(stored.subarray(-DIGEST_SIZE))) {
      throw new SvdError("CORRUPT", "the image's manifest is damaged");
    }
    checkFormatVersion("image", header.version, VERSION);
    this.sizeBytes = header.sizeBytes;
    this.created = new Date(header.createdMs);
    this.chunkCount = header.chunkCount;
    if (this.#entryOffset(this.chunkCount) > body.length) throw new SvdError("CORRUPT", "the manifest is cut short");
  }

  /** Also authenticates everything else. Returns the key of the entry at a position. */
  unsealKeys(keyring: Keyring, version: ImageVersion): (position: number) => Buffer {
    const readable = this.stored.subarray(0, this.#entryOffset(this.chunkCount));
    const sealed = this.stored.subarray(readable.length, -DIGEST_SIZE);
    const keys = keyring.unseal(PURPOSE, sealContext(version, readable), sealed);
    return (position) => keys.subarray(position * KEY_SIZE, (position + 1) * KEY_SIZE);
  }

  entryAt(position: number): ChunkEntry {
    const entry = ENTRY.decode(this.stored, this.#entryOffset(position));
    return { ...entry, name: entry.name.toString("hex") };
  }

  *entries(): Generator<ChunkEntry> {
    for (let position = 0; position < this.chunkCount; position++) yield this.entryAt(position);
  }

  /** Infinite past the last entry. */
  chunkIndexAt(position: number): number {
    if (position >= this.chunkCount) return Number.POSITIVE_INFINITY;
    return u32.read(this.stored, this.#entryOffset(position) + ENTRY.offsets.chunkIndex);
  }

  /** The position of the first entry at or after a chunk index. */
  seek(chunkIndex: number): number {
    let [low, high] = [0, this.chunkCount];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.chunkIndexAt(middle) < chunkIndex) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  #entryOffset(position: number): number {
    return HEADER.size + position * ENTRY.size;
  }
}
