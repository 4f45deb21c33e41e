import { appendExtent, type Extent } from "../../driver/disk.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { CHUNK_SIZE, type Chunk } from "../cache/chunk.js";
import type { ChunkSource } from "../cache/chunked-disk.js";
import { isMissing } from "../damage.js";
import { formatVersionName } from "../names.js";
import type { Mirrors } from "../replica/mirrors.js";
import { objectName } from "../store/store.js";
import { applyKey, chunkName } from "./convergent.js";
import { holdWhileOpen } from "./hold.js";
import type { ImageVersion, Manifest } from "./manifest.js";
import { checkChunk, chunkKey, manifestKey, readManifest } from "./objects.js";

const MOST_EXTENTS = 1024;

/** The chunks of a published image. It owns `mirrors`. */
export class ImageSource implements ChunkSource {
  readonly size: number;

  private constructor(
    readonly name: string,
    private readonly mirrors: Mirrors,
    private readonly manifest: Manifest,
    private readonly keyAt: (position: number) => Buffer,
    private readonly release: () => Promise<void>,
  ) {
    this.size = manifest.sizeBytes;
  }

  static async open(
    mirrors: Mirrors,
    version: ImageVersion,
    onNotice?: (message: string) => void,
  ): Promise<ImageSource> {
    const { store, manifest, keyAt } = await mirrors.inOrder(async ({ store, keyring }) => {
      try {
        const manifest = await readManifest(store, manifestKey(version));
        return { store, manifest, keyAt: manifest.unsealKeys(keyring, version) };
      } catch (error) {
        throw toSvdError(error, objectName(store, manifestKey(version)));
      }
    });
    const release = holdWhileOpen(store, version, manifest, onNotice);
    return new ImageSource(formatVersionName(version), mirrors, manifest, keyAt, release);
  }

  chunkAt(chunkIndex: number): Chunk | undefined {
    const position = this.manifest.seek(chunkIndex);
    return this.manifest.chunkIndexAt(position) === chunkIndex ? this.#chunkOf(position) : undefined;
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    const extents: Extent[] = [];
    let position = this.manifest.seek(Math.floor(offset / CHUNK_SIZE));
    for (let at = offset; at < offset + length && extents.length < MOST_EXTENTS; ) {
      const nextData = this.manifest.chunkIndexAt(position) * CHUNK_SIZE;
      const data = nextData <= at;
      const end = Math.min(offset + length, data ? nextData + CHUNK_SIZE : nextData);
      appendExtent(extents, at, end - at, data, !data);
      if (data) position++;
      at = end;
    }
    return extents;
  }

  async close(): Promise<void> {
    await this.release();
    await this.mirrors.close();
  }

  #chunkOf(position: number): Chunk {
    const entry = this.manifest.entryAt(position);
    const key = this.keyAt(position);
    return {
      id: entry.name,
      open: (sealed) => (chunkName(sealed) === entry.name ? applyKey(key, sealed) : undefined),
      fetch: () =>
        this.mirrors
          .read(async ({ store }, signal) => {
            const startedMs = performance.now();
            const sealed = await store.get(chunkKey(entry), { signal });
            const waitedMs = performance.now() - startedMs;
            checkChunk(store, entry, sealed);
            return { sealed, content: applyKey(key, sealed), waitedMs };
          })
          .catch((error) => {
            if (!isMissing(error)) throw error;
            const reason = `a chunk is gone, as the image was forgotten or is damaged (${error.message})`;
            throw new SvdError("CORRUPT", reason, { file: this.name, cause: error });
          }),
    };
  }
}
