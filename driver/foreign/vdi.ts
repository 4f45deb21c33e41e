import { alignUp, isZero, SECTOR_SIZE } from "../../format/units.js";
import { BLOCK, decodeVdiHeader, IMAGE_TYPE, VDI_HEADER_BYTES } from "../../format/vdi/header.js";
import type { HostFile } from "../host/file.js";
import type { ForeignImage } from "./image.js";
import { TablePages } from "./table-pages.js";

export async function openVdi(file: HostFile): Promise<ForeignImage> {
  const header = decodeVdiHeader(await file.readExactly(0, VDI_HEADER_BYTES, "the header"));
  const { imageType, blockSize, blockExtra } = header;
  const hasParent = imageType >= IMAGE_TYPE.undo || !isZero(header.parentUuid);
  const pages = new TablePages(file);
  return {
    format: "vdi",
    subformat: hasParent ? "differencing" : imageType === IMAGE_TYPE.fixed ? "static" : "dynamic",
    size: alignUp(header.diskSize, SECTOR_SIZE),
    clusterSize: blockSize,
    id: header.uuid.toString("hex"),
    parent: hasParent ? { names: [], ids: [header.parentUuid.toString("hex")], isUnique: true } : undefined,
    locate(guestOffset) {
      const inside = guestOffset % blockSize;
      const length = blockSize - inside;
      const block = pages.le32(header.mapOffset + 4 * Math.floor(guestOffset / blockSize));
      if (block === BLOCK.free) return { kind: "unallocated", length };
      if (block === BLOCK.zero) return { kind: "zero", length };
      const hostOffset = header.dataOffset + block * (blockExtra + blockSize) + blockExtra + inside;
      return { kind: "data", length, file, hostOffset };
    },
  };
}
