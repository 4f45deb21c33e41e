// The targets that vSphere and the clouds take: a stream-optimized VMDK and a fixed VHD.
import { randomBytes } from "node:crypto";
import type { Chain } from "../../driver/chain/chain.js";
import type { HostFile } from "../../driver/host/file.js";
import { SvdError } from "../../format/error.js";
import { type ForeignFormat, LARGEST_FOREIGN_DISK } from "../../format/foreign.js";
import { formatSize } from "../../format/size-text.js";
import { alignUp, MiB, SECTOR_SIZE } from "../../format/units.js";
import { encodeFixedFooter, LARGEST_VHD } from "../../format/vhd/footer.js";
import { STREAM } from "../../format/vmdk/hosted.js";
import { contentOf, type Source } from "../inspect/content.js";
import { makeImage, type NewImage } from "../new-image/make-image.js";
import { type CopyOptions, copyDisk } from "./copy-disk.js";
import { VmdkStream } from "./stream-vmdk.js";

type Request = Omit<NewImage, "format" | "size" | "backing"> & Pick<CopyOptions, "lanes" | "speed">;

const KINDS = {
  vmdk: { subformat: "streamOptimized", largest: LARGEST_FOREIGN_DISK, options: ["adapterType", "hardwareVersion"] },
  vpc: { subformat: "fixed", largest: LARGEST_VHD, options: ["forceSize"] },
};

function checkRequest(format: ForeignFormat, size: number, file: string, request: Request): void {
  const { options = {}, asQemu, onNotice } = request;
  if (format !== "vmdk" && format !== "vpc") {
    throw new SvdError("UNSUPPORTED", `${format} can only be read; svd makes qcow2, raw, vmdk and vpc`, { file });
  }
  const kind = KINDS[format];
  // qemu-img's default is another kind, and a program that calls it would not hear a notice.
  const { subformat = asQemu ? "" : kind.subformat, ...others } = options;
  if (subformat.toLowerCase() !== kind.subformat.toLowerCase()) {
    throw new SvdError("UNSUPPORTED", `of ${format}, only the subformat ${kind.subformat} can be made`, { file });
  }
  const stray = Object.entries(others).find(([key, value]) => value !== undefined && !kind.options.includes(key));
  if (stray) throw new SvdError("INVALID_ARGUMENT", `a ${format} image has no option ${stray[0]}`, { file });
  if (size === 0 || size > kind.largest) {
    throw new SvdError("LIMIT", `a ${format} image holds from one sector to ${formatSize(kind.largest)}`, { file });
  }
  if (!options.subformat) onNotice?.(`${file}: this is the subformat ${kind.subformat}, which is meant for uploading`);
  if (format === "vpc" && size % MiB !== 0) onNotice?.(`${file}: Azure takes only a disk of a whole number of MiB`);
}

/** `copyRaw` fills a raw target with the source. */
export async function makeForUpload(
  format: ForeignFormat,
  source: Source,
  path: string,
  request: Request,
  copyRaw: (target: Chain) => Promise<void>,
): Promise<void> {
  const size = alignUp(source.size, SECTOR_SIZE);
  checkRequest(format, size, path, request);
  const { adapterType = "ide", hardwareVersion = 4 } = request.options ?? {};
  const container = { ...request, format: "raw", options: {}, backing: undefined } as const;
  await makeImage(path, { ...container, size: format === "vpc" ? size + SECTOR_SIZE : 0 }, async (target) => {
    const file = target.top.file as HostFile;
    if (file.isDevice) throw new SvdError("UNSUPPORTED", `a ${format} image must be a file`, { file: path });
    if (format === "vpc") {
      await copyRaw(target);
      return target.write(size, encodeFixedFooter(size, randomBytes(16), Date.now()));
    }
    const stream = new VmdkStream(file, { size, adapterType, hardwareVersion });
    await copyDisk(source, target, {
      ...request,
      content: contentOf(source, { signal: request.signal }),
      targetIsZero: true,
      sparseBytes: STREAM.grainBytes,
      blockBytes: STREAM.grainBytes,
      outOfOrder: false,
      prepareWrite: (offset, bytes) => stream.prepareWrite(offset, bytes),
    });
    await stream.finish();
  });
}
