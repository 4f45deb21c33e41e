// A VMDK is a descriptor and the extents that it lists. A single sparse extent may hold its own descriptor.
import { SvdError, toSvdError } from "../../format/error.js";
import { damaged } from "../../format/foreign.js";
import { SECTOR_SIZE } from "../../format/units.js";
import { type Descriptor, type ExtentLine, LARGEST_DESCRIPTOR, parseDescriptor } from "../../format/vmdk/descriptor.js";
import { HOSTED_MAGIC } from "../../format/vmdk/hosted.js";
import type { HostFile } from "../host/file.js";
import type { ForeignImage, Locate, OpenExtent } from "./image.js";
import { hostedExtent, openExtent, readHostedHeader, type VmdkExtent } from "./vmdk-extents.js";

/** Of vmfsSparse and SEsparse. */
const ESXI_MAGICS = ["COWD", "\xbe\xba\xfe\xca"];

/** By itself it would read as a disk, but one with parts missing. */
function onlyAnExtent(): SvdError {
  return new SvdError("INVALID_ARGUMENT", "is only one extent of a VMDK", {
    hint: "Name the descriptor: the small .vmdk beside it, without -s001, -delta or -sesparse in its name.",
  });
}

async function readDescriptor(file: HostFile, hostOffset: number, length: number): Promise<Descriptor | undefined> {
  if (length <= LARGEST_DESCRIPTOR)
    return parseDescriptor(await file.readExactly(hostOffset, length, "the descriptor"));
  throw new SvdError("LIMIT", `is not a VMDK, or its descriptor has more than ${LARGEST_DESCRIPTOR} bytes`);
}

async function openListed(line: ExtentLine, openFile: OpenExtent): Promise<VmdkExtent> {
  const { size } = line;
  if (line.type === "ZERO") return { size, locate: (offset) => ({ kind: "zero", length: size - offset }) };
  const file = await openFile(line.fileName);
  try {
    const extent = await openExtent(file, line);
    if (extent.size < size) throw damaged(`it holds ${extent.size} bytes, but its descriptor says ${size}`);
    return { ...extent, size };
  } catch (error) {
    throw toSvdError(error, file.name);
  }
}

function parentOf({ parent, parentUuid }: Descriptor): ForeignImage["parent"] {
  if (parent) return { names: [parent.fileName], ids: [parent.contentId.toString(16)] };
  return parentUuid === undefined ? undefined : { names: [], ids: [parentUuid], isUnique: true };
}

function imageOf(descriptor: Descriptor, extents: VmdkExtent[]): ForeignImage {
  const starts = [0];
  for (const { size } of extents) starts.push(starts[starts.length - 1] + size);
  const locate: Locate = (guestOffset) => {
    let [low, high] = [0, extents.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (starts[middle] <= guestOffset) low = middle;
      else high = middle - 1;
    }
    const run = extents[low].locate(guestOffset - starts[low]);
    run.length = Math.min(run.length, starts[low + 1] - guestOffset);
    return run;
  };
  return {
    format: "vmdk",
    subformat: descriptor.createType,
    size: starts[extents.length],
    clusterSize: extents[0].grainBytes,
    id: descriptor.contentId.toString(16),
    otherId: descriptor.uuid,
    parent: parentOf(descriptor),
    locate,
  };
}

export async function openVmdk(file: HostFile, openFile: OpenExtent): Promise<ForeignImage> {
  const magic = (await file.readExactly(0, HOSTED_MAGIC.length, "the header")).toString("latin1");
  if (ESXI_MAGICS.includes(magic)) throw onlyAnExtent();
  const header = magic === HOSTED_MAGIC ? await readHostedHeader(file) : undefined;
  const descriptor = header
    ? await readDescriptor(file, header.descriptorOffset * SECTOR_SIZE, header.descriptorSize * SECTOR_SIZE)
    : await readDescriptor(file, 0, file.size);
  if (!descriptor) throw header ? onlyAnExtent() : new SvdError("INVALID_ARGUMENT", "is not a VMDK image");
  const [first, second] = descriptor.extents;
  // Such a file is renamed without a thought for the name inside it.
  if (header && !second && first.type === "SPARSE") {
    const extent = hostedExtent(file, header);
    if (extent.size !== first.size) throw damaged("its header and its descriptor disagree on the size");
    return imageOf(descriptor, [extent]);
  }
  const extents: VmdkExtent[] = [];
  for (const line of descriptor.extents) extents.push(await openListed(line, openFile));
  return imageOf(descriptor, extents);
}
