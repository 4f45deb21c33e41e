// Each step is whole by itself, so after a crash or Ctrl-C the image is sound, with some options changed.

import { refreshIndex } from "../../driver/chain/indexing.js";
import { openDataFile } from "../../driver/chain/layer-pool.js";
import { examineRefcounts } from "../../driver/check/examine.js";
import { rebuildRefcounts } from "../../driver/check/new-refcounts.js";
import { clearAutoclearBits } from "../../driver/check/repair.js";
import { closing } from "../../driver/job.js";
import { damagedImage } from "../../driver/qcow2/damage.js";
import type { Qcow2Layer } from "../../driver/qcow2/layer.js";
import { checkDowngrade, downgrade, upgrade } from "../../driver/qcow2/versions.js";
import { Qcow2Writer } from "../../driver/qcow2/writer.js";
import { resizeLayer } from "../../driver/reshape/resize-layer.js";
import { SvdError } from "../../format/error.js";
import { decodeName, encodeName } from "../../format/file-name.js";
import {
  AUTOCLEAR,
  backingFormatOf,
  COMPATIBLE,
  EXTENSION,
  type Header,
  plainFormat,
  withExtension,
} from "../../format/qcow2/header.js";
import { maxRefcount } from "../../format/qcow2/refcount.js";
import { SECTOR_SIZE } from "../../format/units.js";
import type { ImageFormat, ImageOptions } from "../new-image/options.js";
import { openBareLayer } from "../open/edit-qcow2.js";
import { openChain, recoverImage, type SourceOptions } from "../open/open.js";

export interface Amendments extends Pick<ImageOptions, "version" | "refcountBits" | "lazyRefcounts"> {
  /** In bytes. A smaller size loses what lay past the new end, with no warning. */
  size?: number;
  /** A new name for the data file that the image has. The file itself is not moved. */
  dataFile?: string;
  /** Can only be turned off. */
  dataFileRaw?: boolean;
  /** @internal Accepted only if unchanged, as by qemu-img. */
  backing?: string;
  /** @internal */
  backingFormat?: ImageFormat;
}

/** Refuses all that can be known to fail before anything has changed. */
async function checkAmendments(layer: Qcow2Layer, changes: Amendments, options: SourceOptions): Promise<void> {
  const { header, geometry, file } = layer;
  const refuse = (reason: string, hint?: string): never => {
    throw new SvdError("INVALID_ARGUMENT", reason, { file: file.name, hint });
  };
  const { version = header.version, refcountBits = 2 ** header.refcountOrder, backing, backingFormat } = changes;
  const size = changes.size || layer.size;
  if (version !== 2 && version !== 3) refuse("the version must be 2 or 3");
  if (![1, 2, 4, 8, 16, 32, 64].includes(refcountBits)) refuse("refcount_bits must be a power of two, at most 64");
  if (version === 2 && refcountBits !== 16) refuse("a refcount_bits other than 16 needs compat=1.1");
  if (version === 2 && changes.lazyRefcounts) refuse("lazy_refcounts needs compat=1.1");
  if (!Number.isSafeInteger(size) || size < 0 || size % SECTOR_SIZE !== 0) refuse("the size must be a multiple of 512");
  if (changes.dataFile !== undefined && !geometry.hasDataFile)
    refuse("data_file only renames a data file that the image has");
  if (changes.dataFile === "") refuse("data_file needs a name");
  if (changes.dataFileRaw && !(header.autoclear & AUTOCLEAR.dataFileRaw))
    refuse("data_file_raw cannot be turned on later");
  if ((backing ?? backingFormat) !== undefined) {
    const same = backing === decodeName(header.backingName) && backingFormat === plainFormat(backingFormatOf(header));
    if (!same) refuse("amend cannot change the backing file", "svd rebase can.");
  }
  if (version < header.version) await checkDowngrade(layer, size, options);
}

async function changeRefcountWidth(layer: Qcow2Layer, refcountBits: number, options: SourceOptions): Promise<void> {
  const { name } = layer.file;
  const { tally, refcounts, findings } = await examineRefcounts(layer, options);
  // Wider refcounts are the cure for those that overflow.
  if (findings.corruptions + findings.failures > refcounts.overflows)
    throw damagedImage(name, "its tables and refcounts disagree");
  const refcountOrder = Math.log2(refcountBits);
  for (const { start, count } of tally.references.runs()) {
    if (count <= maxRefcount(refcountOrder)) continue;
    throw new SvdError(
      "LIMIT",
      `cluster ${start} has ${count} references, too many for refcount_bits=${refcountBits}`,
      { file: name },
    );
  }
  await clearAutoclearBits(layer);
  if (await rebuildRefcounts(layer, tally, refcounts, refcountOrder)) return;
  throw new SvdError("NO_SPACE", "there is no room for the new refcounts", { file: name });
}

function withFlags(header: Header, { lazyRefcounts, dataFileRaw }: Amendments): Header {
  const lazy = COMPATIBLE.lazyRefcounts;
  return {
    ...header,
    compatible:
      lazyRefcounts === undefined ? header.compatible : (header.compatible & ~lazy) | (lazyRefcounts ? lazy : 0n),
    autoclear: dataFileRaw === false ? header.autoclear & ~AUTOCLEAR.dataFileRaw : header.autoclear,
  };
}

/** Apart from the rest, since the old name may lead nowhere. */
async function renameDataFile(path: string, changes: Amendments, options: SourceOptions): Promise<void> {
  await recoverImage(path, options);
  await closing(await openBareLayer(path, "write"), async (layer) => {
    await checkAmendments(layer, changes, options);
    const renamed = (header: Header): Header =>
      withExtension(header, EXTENSION.dataFile, encodeName(changes.dataFile as string));
    // A name that cannot be opened would leave an image that cannot either.
    layer.dataFile = openDataFile({ file: layer.file, header: renamed(layer.header) }, options.confine);
    const writer = await Qcow2Writer.open(layer);
    await layer.updateHeader(renamed);
    await writer.finish();
  });
}

/** Changes the options of a qcow2 image in place. */
export async function amend(path: string, changes: Amendments, options: SourceOptions = {}): Promise<void> {
  if (changes.dataFile !== undefined && options.format !== "raw") await renameDataFile(path, changes, options);
  const chain = await openChain(path, { ...options, readOnly: false, quietIndex: true });
  await closing(chain, async () => {
    const { layers } = chain.state.stack;
    const first = chain.state.writer;
    if (!(first instanceof Qcow2Writer))
      throw new SvdError("UNSUPPORTED", "a raw image has no options to amend", { file: path });
    const { layer } = first;
    await checkAmendments(layer, changes, options);
    let writer = first;
    /** A writer is made for one version and one refcount width. */
    const withoutWriter = async (work?: () => Promise<void>): Promise<void> => {
      await writer.finish();
      await work?.();
      layer.forget();
      writer = await Qcow2Writer.open(layer);
    };
    try {
      if (changes.version === 3 && layer.header.version === 2) {
        await upgrade(writer);
        await withoutWriter();
      }
      const { refcountBits } = changes;
      if (refcountBits && refcountBits !== 2 ** layer.header.refcountOrder) {
        await withoutWriter(() => changeRefcountWidth(layer, refcountBits, options));
      }
      if (changes.size) await resizeLayer(layers, writer, changes.size, options);
      if ((changes.lazyRefcounts ?? changes.dataFileRaw) !== undefined)
        await layer.updateHeader((header) => withFlags(header, changes));
      await writer.flush();
      if (changes.version === 2 && layer.header.version === 3) await downgrade(writer, options);
      await refreshIndex(layers, writer);
    } finally {
      await writer.finish();
    }
  });
}
