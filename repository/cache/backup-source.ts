// A backup, cut into the same chunks as a published image, so that it passes through the same caches and
// replicas. Whole pieces of the disk are cached, not ranges of containers: a hit then needs no recipe, and
// stays valid when gc rewrites a container. The backup's reader has verified what gets sealed here.
import { createCipheriv, createDecipheriv, createHash, createHmac } from "node:crypto";
import { once } from "../../driver/concurrency/once.js";
import type { Disk, Extent } from "../../driver/disk.js";
import { openBackup } from "../backup/disk.js";
import { formatVersionName, type VersionName } from "../names.js";
import type { Mirrors } from "../replica/mirrors.js";
import type { Repository } from "../repository.js";
import { CoalescingStore } from "../store/coalesce.js";
import { CHUNK_SIZE, type Chunk, withoutTrailingZeroes } from "./chunk.js";
import type { ChunkSource } from "./chunked-disk.js";

/** Each key seals one content only, so all can use one nonce, and every host makes the same bytes. */
const NONCE = Buffer.alloc(12);
const TAG_SIZE = 16;

function seal(key: Buffer, content: Buffer): Buffer {
  const cipher = createCipheriv("aes-256-gcm", key, NONCE);
  return Buffer.concat([cipher.update(content), cipher.final(), cipher.getAuthTag()]);
}

function unseal(key: Buffer, sealed: Buffer): Buffer | undefined {
  if (sealed.length < TAG_SIZE) return undefined;
  const decipher = createDecipheriv("aes-256-gcm", key, NONCE).setAuthTag(sealed.subarray(-TAG_SIZE));
  const content = decipher.update(sealed.subarray(0, -TAG_SIZE));
  try {
    decipher.final();
    return content;
  } catch {
    return undefined;
  }
}

/** The source owns `mirrors`. */
export async function openBackupSource(mirrors: Mirrors, version: VersionName): Promise<ChunkSource> {
  // One reader for each copy, because copies may hold different editions of a container.
  const readers = new Map<Repository, () => Promise<Disk>>();
  const readerOf = (repository: Repository): Promise<Disk> => {
    const open = (): Promise<Disk> =>
      openBackup(
        { ...repository, store: new CoalescingStore(repository.store) },
        version.name,
        version.id,
        version.part,
      );
    const reader = readers.get(repository) ?? once(open);
    readers.set(repository, reader);
    return reader();
  };
  const { size, secret } = await mirrors.inOrder(async (repository) => ({
    size: (await readerOf(repository)).size,
    secret: repository.keyring.deriveKey("backup cache"),
  }));
  const name = formatVersionName(version);

  const chunkOf = (chunkIndex: number): Chunk => {
    const key = createHmac("sha256", secret).update(`${name} ${chunkIndex}`).digest();
    const offset = chunkIndex * CHUNK_SIZE;
    return {
      id: createHash("sha256").update(key).digest("hex"),
      open: (sealed) => unseal(key, sealed),
      async fetch() {
        const startedMs = performance.now();
        const content = await mirrors.read(async (repository) => {
          const target = Buffer.allocUnsafe(Math.min(CHUNK_SIZE, size - offset));
          await (await readerOf(repository)).read(offset, target);
          return withoutTrailingZeroes(target);
        });
        return { content, sealed: seal(key, content), waitedMs: performance.now() - startedMs };
      },
    };
  };
  return {
    name,
    size,
    chunkAt: chunkOf,
    extents: (offset: number, length: number): Promise<Extent[]> =>
      mirrors.inOrder(async (repository) => (await readerOf(repository)).extents(offset, length)),
    close: () => mirrors.close(),
  };
}
