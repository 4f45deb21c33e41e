// The content of a file that is packed with xz, gzip, zstd or bzip2.
import { isUrl } from "../../driver/chain/backing-name.js";
import { unpack } from "../../driver/codec/unpack.js";
import { Mutex } from "../../driver/concurrency/mutex.js";
import { DerivedFile } from "../../driver/host/derived-file.js";
import type { HostFile } from "../../driver/host/file.js";
import { type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { LARGEST_FOREIGN_DISK } from "../../format/foreign.js";
import { cutShort, type PackedFile, type Packing, xzSize, zstdSize } from "../../format/packed.js";
import { PROBE_BYTES, probeFormat } from "../../format/probe.js";
import { formatSize } from "../../format/size-text.js";
import { GiB, MiB } from "../../format/units.js";
import type { DownloadOptions } from "./options.js";
import { readThrough, spool } from "./spool.js";

// An empty disk packs as well as a bomb does, so only size tells them apart. A file that states its size is refused
// at once, and can be allowed more than one that must be unpacked to find out.
const MOST_RATIO = 1000;
const ALWAYS_ALLOWED = { stated: 64 * GiB, unstated: 8 * GiB };
/** How far a reader may look back, as its parallel requests do. */
const WINDOW_BYTES = 16 * MiB;

type UnpackOptions = DownloadOptions & JobOptions;

/** Refuses `size` bytes from a source that has only `sourceBytes` to show for them. */
export function checkGrowth(size: number, sourceBytes: number, isStated: boolean, options: UnpackOptions): void {
  const allowed = Math.max(ALWAYS_ALLOWED[isStated ? "stated" : "unstated"], MOST_RATIO * sourceBytes);
  const limit = options.unpackLimit ?? Math.min(allowed, LARGEST_FOREIGN_DISK);
  if (size <= limit) return;
  throw new SvdError("LIMIT", `it unpacks to more than ${formatSize(limit)}`, {
    hint: "If the disk is really so large, raise --unpack-limit.",
  });
}

async function statedSize(file: HostFile, packing: Packing): Promise<number | undefined> {
  const packed: PackedFile = { size: file.size, read: (at, length) => file.readExactly(at, length, "packed data") };
  if (packing === "xz") return xzSize(packed);
  // Finding the frames looks all through the file, which from a server would fetch it twice.
  return packing === "zstd" && !isUrl(file.descriptor.state.id) ? zstdSize(packed) : undefined;
}

/** The first bytes of the content, for probing. */
async function unpackedHead(file: HostFile, packing: Packing): Promise<Buffer> {
  let head = Buffer.of();
  for await (const piece of unpack(packing, readThrough(file))) {
    head = Buffer.concat([head, piece.subarray(0, PROBE_BYTES - head.length)]);
    if (head.length === PROBE_BYTES) break;
  }
  return head;
}

/** Unpacks as it is read, and keeps only the last bytes. A read from further back gets a temporary file after all. */
class StreamedFile extends DerivedFile {
  readonly #packed: HostFile;
  readonly #content: () => AsyncGenerator<Buffer>;
  readonly #stream: AsyncGenerator<Buffer>;
  readonly #window = Buffer.allocUnsafeSlow(WINDOW_BYTES);
  readonly #reads = new Mutex();
  #position = 0;
  #failure: unknown;
  #spooled: HostFile | undefined;

  constructor(packed: HostFile, size: number, content: () => AsyncGenerator<Buffer>) {
    super(packed.name, size, `${packed.descriptor.state.id} unpacked`);
    this.#packed = packed;
    this.#content = content;
    this.#stream = content();
  }

  protected fill(hostOffset: number, target: Buffer): Promise<void> {
    return this.#reads.run(async () => {
      if (this.#failure) throw this.#failure;
      try {
        if (!this.#spooled && hostOffset >= this.#position - WINDOW_BYTES)
          return await this.#readOn(hostOffset, target);
        await this.#stream.return(undefined);
        this.#spooled ??= await spool(this.name, this.#content());
        await this.#spooled.read(hostOffset, target);
      } catch (error) {
        this.#failure = toSvdError(error, this.name);
        throw this.#failure;
      }
    });
  }

  close(): void {
    this.#stream.return(undefined).catch(() => {});
    this.#spooled?.close();
    this.#packed.close();
  }

  async #readOn(hostOffset: number, target: Buffer): Promise<void> {
    for (let at = hostOffset; at < hostOffset + target.length; ) {
      while (at >= this.#position) await this.#advance();
      const start = at % WINDOW_BYTES;
      at += this.#window.copy(target, at - hostOffset, start, Math.min(WINDOW_BYTES, start + this.#position - at));
    }
  }

  async #advance(): Promise<void> {
    const piece: Buffer = (await this.#stream.next()).value;
    piece.copy(this.#window, 0, piece.copy(this.#window, this.#position % WINDOW_BYTES));
    this.#position += piece.length;
    // The last checksum follows the last byte, which must not be handed out before it.
    if (this.#position === this.size) await this.#stream.next();
  }
}

/** Takes over `file` if it succeeds. */
export async function openUnpacked(file: HostFile, packing: Packing, options: UnpackOptions): Promise<HostFile> {
  const { signal, inOrder } = options;
  const stated = await statedSize(file, packing);
  if (stated !== undefined) checkGrowth(stated, file.size, true, options);
  async function* content(job: JobOptions): AsyncGenerator<Buffer> {
    let size = 0;
    for await (const piece of unpack(packing, readThrough(file, job))) {
      throwIfCancelled(signal);
      size += piece.length;
      if (stated === undefined) checkGrowth(size, file.size, false, options);
      else if (size > stated)
        throw new SvdError("CORRUPT", `it unpacks to more than the ${stated} bytes that it states`);
      yield piece;
    }
    if (size < (stated ?? 0)) throw cutShort(packing);
  }
  if (inOrder && stated && probeFormat(await unpackedHead(file, packing)) === "raw") {
    return new StreamedFile(file, stated, () => content({ signal }));
  }
  // The packed file stays locked, so that it cannot be made the target.
  return spool(file.name, content(options), () => file.close());
}
