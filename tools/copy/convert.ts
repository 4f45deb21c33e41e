import { storedBackingName } from "../../driver/chain/backing-name.js";
import { Chain } from "../../driver/chain/chain.js";
import { LayerPool } from "../../driver/chain/layer-pool.js";
import type { Disk } from "../../driver/disk.js";
import { writingBack } from "../../driver/host/write-back.js";
import { closing, settleAll } from "../../driver/job.js";
import { readHead } from "../../driver/qcow2/layer.js";
import { SvdError } from "../../format/error.js";
import { isNbdUri } from "../../format/nbd/uri.js";
import { isForeign, probeFormat } from "../../format/probe.js";
import { KiB, MiB, SECTOR_SIZE } from "../../format/units.js";
import { type Content, contentOf, type Source } from "../inspect/content.js";
import { makeImage, refuseOwnSource } from "../new-image/make-image.js";
import { type ImageFormat, type ImageOptions, parseFormat } from "../new-image/options.js";
import { openBacking, openDisk, type SourceOptions } from "../open/open.js";
import { type CopyOptions, copyDisk } from "./copy-disk.js";
import { prepareOverlap } from "./overlap.js";
import { concatenate, holdsBitmaps, openSource, type SnapshotOption, salvaging } from "./sources.js";
import { type Sink, streamDisk } from "./stream-out.js";

const MOST_SPARSE_BYTES = 16 * MiB;
const MOST_PARALLEL = 16;

export interface ConvertOptions extends SourceOptions, SnapshotOption {
  /** Default: raw. */
  targetFormat?: ImageFormat;
  options?: ImageOptions;
  /** Default: true. False leaves a target that replaces no file for the kernel to write back in its own time. */
  durable?: boolean;
  /** Store the clusters of a qcow2 target compressed. */
  compress?: boolean;
  /** The target's backing file. Only the source's top is copied, so it must hold what the source's backing file does. */
  backing?: string;
  /** Probed, and then stored, if not stated. */
  backingFormat?: ImageFormat;
  /** Write into a target that exists, as is always done for an NBD URI. A failure leaves it partly written. */
  existing?: boolean;
  /** The existing target reads as zeroes, so they need not be written. */
  targetIsZero?: boolean;
  /** The least run of zeroes to leave out. Default: 4 KiB. With 0, the target is fully allocated. */
  sparseBytes?: number;
  /** Copy the dirty bitmaps of the source's top too. */
  bitmaps?: boolean;
  /** Leave inconsistent bitmaps out, where they would otherwise be an error. */
  skipBrokenBitmaps?: boolean;
  /** Copy zeroes in place of what cannot be read, with a notice for each range. */
  salvage?: boolean;
  /** The most bytes to copy in a second. Default, and 0: no limit. */
  speed?: number;
  /** @deprecated Use `speed`. */
  bytesPerSecond?: number;
  /** @internal See `NewImage`. */
  neverInPlace?: boolean;
  /** @internal Pieces in flight. */
  parallel?: number;
  /** @internal */
  outOfOrder?: boolean;
  /** @internal Takes the raw bytes in order, in place of the target. */
  sink?: Sink;
}

function checkRequest(sources: readonly (string | Disk)[], target: string, request: ConvertOptions): void {
  const { options = {}, sparseBytes = 0, parallel = 1, speed = 0, existing, compress, backing } = request;
  const refuseIf = (wrong: unknown, reason: string): void => {
    if (wrong) throw new SvdError("INVALID_ARGUMENT", reason, { file: target });
  };
  const format = request.targetFormat ?? "raw";
  const toQcow2 = format === "qcow2";
  refuseIf(sources.length === 0, "there is no source");
  refuseIf(
    sparseBytes < 0 || sparseBytes % SECTOR_SIZE !== 0 || sparseBytes > MOST_SPARSE_BYTES,
    "the sparse size must be a multiple of 512, at most 16M",
  );
  refuseIf(!Number.isInteger(parallel) || parallel < 1 || parallel > MOST_PARALLEL, "-m must be from 1 to 16");
  refuseIf(!(speed >= 0), "the rate limit must not be negative");
  refuseIf(compress && !toQcow2 && format !== "vmdk", "only a qcow2 image can be compressed");
  refuseIf(compress && (options.preallocation ?? "off") !== "off", "a compressed image cannot be preallocated");
  refuseIf(backing && !toQcow2, `a ${format} image cannot have a backing file`);
  refuseIf(request.backingFormat && !backing, "a backing format needs a backing file");
  refuseIf(backing && sources.length > 1, "a target made from several sources cannot have a backing file");
  refuseIf(
    request.snapshot !== undefined && (sources.length > 1 || typeof sources[0] !== "string"),
    "a snapshot can be taken only from a single image file",
  );
  refuseIf(request.sha256 !== undefined && sources.length > 1, "a SHA-256 is for a single source");
  refuseIf(request.bitmaps && sources.length > 1, "bitmaps can be copied only from a single source");
  refuseIf(request.skipBrokenBitmaps && !request.bitmaps, "--skip-broken-bitmaps needs --bitmaps");
  refuseIf(request.targetIsZero && !existing, "--target-is-zero is only for an existing target (-n)");
  refuseIf(request.targetIsZero && backing, "a target with a backing file is not all zeroes");
  refuseIf(
    existing && Object.values(options).some((value) => value !== undefined),
    "an existing target takes no image options",
  );
  refuseIf(format !== "raw" && isNbdUri(target), "an NBD export can only be written as raw");
  refuseIf(
    isForeign(format) && (existing || request.bitmaps),
    `a ${format} image can only be made new, without bitmaps`,
  );
}

/** What an overlay must hold: the source's top, less the zeroes past the end of the new backing file. */
async function* overlayContent(source: Source, backingSize: number, request: ConvertOptions): AsyncGenerator<Content> {
  const fromLayer = source instanceof Chain ? source.state.links.length - 1 : 0;
  for await (const range of contentOf(source, { fromLayer, signal: request.signal })) {
    if (!range.zero || range.offset < backingSize || request.sparseBytes === 0) yield range;
  }
}

async function copyData(source: Source, target: Disk, targetIsZero: boolean, request: ConvertOptions): Promise<void> {
  const { sparseBytes = 4 * KiB, backing, signal } = request;
  const layers = target instanceof Chain ? target.state.stack.layers : [];
  const top = layers.at(-1);
  const geometry = top?.format === "qcow2" ? top.geometry : undefined;
  const granuleSize = geometry?.granuleSize ?? 1;
  const below = layers.at(-2);
  const overlap = !request.compress && (await prepareOverlap(top?.files ?? [], source.size));
  const options: CopyOptions = {
    ...request,
    targetIsZero,
    sparseBytes: sparseBytes && Math.max(sparseBytes, granuleSize),
    blockBytes: backing ? 1 : granuleSize,
    lanes: request.parallel,
    overlap,
    content:
      backing && below
        ? overlayContent(source, request.existing ? source.size : below.size, request)
        : contentOf(source, { signal }),
  };
  const reader = request.salvage ? salvaging(source, request) : source;
  if (request.salvage && !backing) options.content = contentOf(reader);
  const flushed = request.durable !== false || request.existing;
  if (!request.compress) return writingBack((flushed && top?.files) || [], () => copyDisk(reader, target, options));
  if (geometry?.hasDataFile) {
    throw new SvdError("INVALID_ARGUMENT", "an image with a data file cannot be compressed", { file: top?.file?.name });
  }
  await (await import("./compressed.js")).copyCompressed(reader, target as Chain, options);
}

async function fill(source: Source, target: Disk, targetIsZero: boolean, request: ConvertOptions): Promise<void> {
  if (!request.bitmaps) return copyData(source, target, targetIsZero, request);
  for (const disk of [source, target]) {
    const chain = disk instanceof Chain ? disk : undefined;
    if (holdsBitmaps(chain?.top)) continue;
    throw new SvdError("UNSUPPORTED", "only a qcow2 image of version 3 holds bitmaps", { file: chain?.path });
  }
  const { addBitmaps, readBitmaps } = await import("./bitmaps.js");
  const bitmaps = await readBitmaps(source as Chain, request);
  await copyData(source, target, targetIsZero, request);
  await addBitmaps(target as Chain, bitmaps, source.size);
}

async function fillExisting(source: Source, path: string, request: ConvertOptions): Promise<void> {
  const { targetFormat, confine, followUrls, onNotice, described } = request;
  await closing(
    await openDisk(path, { format: targetFormat ?? "raw", confine, followUrls, onNotice, described }),
    async (target) => {
      const file = target instanceof Chain ? target.top.file : undefined;
      const found = file && !targetFormat ? probeFormat(await readHead(file)) : "raw";
      if (found !== "raw") {
        throw new SvdError("INVALID_ARGUMENT", `is a ${found} image, which raw bytes would destroy`, {
          file: path,
          hint: "State its format with -O.",
        });
      }
      if (target.size < source.size) {
        throw new SvdError("NO_SPACE", `holds ${target.size} bytes, but the source has ${source.size}`, { file: path });
      }
      await fill(source, target, request.targetIsZero ?? false, request);
    },
  );
}

async function fillNew(source: Source, path: string, request: ConvertOptions): Promise<void> {
  const format = request.targetFormat ?? "raw";
  if (isForeign(format)) {
    const reader = request.salvage ? salvaging(source, request) : source;
    const { makeForUpload } = await import("./for-upload.js");
    const job = { ...request, lanes: request.parallel };
    return makeForUpload(format, reader, path, job, (target) => copyData(source, target, true, request));
  }
  const name = request.backing && storedBackingName(request.backing);
  const chain = name ? await openBacking(path, name, { ...request, format: request.backingFormat }) : undefined;
  try {
    const backing = name ? { name, format: chain?.top.format, chain } : undefined;
    await makeImage(path, { ...request, format, size: source.size, backing }, (target) =>
      fill(source, target, !backing && (format === "qcow2" || !target.top.file?.isDevice), request),
    );
  } finally {
    await chain?.close();
  }
}

/**
 * Copies a disk, or several end to end, into a new, sparse image, which appears whole or not at all.
 * A `Disk` is left open.
 */
export async function convert(
  source: string | Disk | readonly (string | Disk)[],
  target: string,
  options: ConvertOptions = {},
): Promise<void> {
  const request = { ...options, speed: options.speed ?? options.bytesPerSecond };
  const sources = [source].flat();
  parseFormat(request.targetFormat);
  checkRequest(sources, target, request);
  // A new backing file is mostly a part of the source's chain, which is then opened once.
  const shared = { ...request, pool: request.pool ?? new LayerPool(request.cacheSize) };
  const opened: Disk[] = [];
  const parts: Disk[] = [];
  await closing({ close: () => settleAll(opened.map((disk) => disk.close())) }, async () => {
    for (const each of sources) {
      const disk = typeof each === "string" ? await openSource(each, { ...shared, inOrder: !request.salvage }) : each;
      if (disk !== each) opened.push(disk);
      for (const name of [target, request.options?.dataFile]) if (name) refuseOwnSource(name, disk);
      parts.push(disk);
    }
    const whole = concatenate(parts);
    if (request.sink) await streamDisk(request.salvage ? salvaging(whole, request) : whole, request.sink, request);
    else await (request.existing || isNbdUri(target) ? fillExisting : fillNew)(whole, target, shared);
  });
}
