// Loaded by every command, so it only decides whether the rest of this folder is needed.
import type { HostFile } from "../../driver/host/file.js";
import { readHead } from "../../driver/qcow2/layer.js";
import { probeFormat } from "../../format/probe.js";
import { SECTOR_SIZE } from "../../format/units.js";
import type { ImportOptions } from "./options.js";

/** Names that promise another format than qcow2 or raw. */
export const TELLING_NAME = /(?<!-flat|-f\d{3})\.(vmdk|a?vhdx?|vpc|vdi|ova|xz|gz|zst|bz2)$/i;

async function endsLikeVhd(file: HostFile): Promise<boolean> {
  if (file.size < SECTOR_SIZE || file.isDevice) return false;
  const tail = Buffer.alloc(SECTOR_SIZE);
  await file.read(file.size - SECTOR_SIZE, tail);
  return probeFormat(tail) === "vpc";
}

/** False for a file that is plainly qcow2 or raw. */
export async function mayNeedImport(
  file: HostFile,
  { format, member, window, sha256, isTop }: ImportOptions,
): Promise<boolean> {
  if (window || member !== undefined || sha256 !== undefined) return true;
  if (format === "raw" || (format === "qcow2" && !isTop)) return false;
  const found = probeFormat(await readHead(file));
  if (format !== undefined) return format !== "qcow2" || found !== "qcow2";
  if (isTop && TELLING_NAME.test(file.name)) return true;
  return found === "raw" ? isTop && endsLikeVhd(file) : found !== "qcow2";
}
