import type { ForeignFormat } from "./foreign.js";
import type { Packing } from "./packed.js";
import { SECTOR_SIZE } from "./units.js";

/** Every signature lies within this many bytes. */
export const PROBE_BYTES = SECTOR_SIZE;

type Signature = [format: string, offset: number, magic: string];

const SIGNATURES: Signature[] = [
  ["qcow", 0, "QFI\xfb\0\0\0\x01"],
  ["qcow2", 0, "QFI\xfb"],
  ["qed", 0, "QED\0"],
  ["vmdk", 0, "KDMV"],
  ["vmdk", 0, "COWD"],
  ["vmdk", 0, "\xbe\xba\xfe\xca\0\0\0\0"],
  ["vdi", 64, "\x7f\x10\xda\xbe"],
  ["vhdx", 0, "vhdxfile"],
  ["vpc", 0, "conectix"],
  ["luks", 0, "LUKS\xba\xbe"],
  ["parallels", 0, "WithoutFreeSpace"],
  ["parallels", 0, "WithouFreSpacExt"],
  ["bochs", 0, "Bochs Virtual HD Image"],
  ["cloop", 0, "#!/bin/sh\n#V2.0 Format\n"],
  ["xz", 0, "\xfd7zXZ\0"],
  ["gzip", 0, "\x1f\x8b\x08"],
  ["zstd", 0, "\x28\xb5\x2f\xfd"],
  // A skippable frame, as pzstd begins with. Its magic has 16 forms.
  ...[..."PQRSTUVWXYZ[\\]^_"].map((first): Signature => ["zstd", 0, `${first}\x2a\x4d\x18`]),
  ["zip", 0, "PK\x03\x04"],
  ["7z", 0, "7z\xbc\xaf\x27\x1c"],
  ["tar", 257, "ustar"],
];

const BZIP2 = /^BZh[1-9]1AY&SY/;
const VMDK_DESCRIPTOR =
  /^(?:\s|#.*[\r\n])*(?:# ?Disk ?Descriptor ?File|version[ \t]*=[ \t]*"?[123]"?\s|(?:parent)?CID[ \t]*=|createType[ \t]*=)/i;

/** Enough to find ASCII words in text with a byte order mark, or in UTF-16. */
function asAscii(text: string): string {
  const unmarked = text.replace(/^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)/, "");
  return /^(\0[^\0]\0[^\0]|[^\0]\0[^\0]\0)/.test(unmarked) ? unmarked.replaceAll("\0", "") : unmarked;
}

export function isForeign(format: string): format is ForeignFormat {
  return ["vmdk", "vhdx", "vpc", "vdi"].includes(format);
}

export function isPacking(format: string): format is Packing {
  return ["xz", "gzip", "zstd", "bzip2"].includes(format);
}

/** What a file's first bytes announce: an image format, by QEMU's name for it, a packing or an archive. */
export function probeFormat(head: Buffer): string {
  const text = head.toString("latin1", 0, PROBE_BYTES);
  const found = SIGNATURES.find(([, offset, magic]) => text.startsWith(magic, offset));
  return found?.[0] ?? (BZIP2.test(text) ? "bzip2" : VMDK_DESCRIPTOR.test(asAscii(text)) ? "vmdk" : "raw");
}
