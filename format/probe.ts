import { SECTOR_SIZE } from "./units.js";

/** Every signature lies within this many bytes. */
export const PROBE_BYTES = SECTOR_SIZE;

const SIGNATURES: [format: string, offset: number, magic: string][] = [
  ["qcow", 0, "QFI\xfb\0\0\0\x01"],
  ["qcow2", 0, "QFI\xfb"],
  ["qed", 0, "QED\0"],
  ["vmdk", 0, "KDMV"],
  ["vmdk", 0, "COWD"],
  ["vdi", 64, "\x7f\x10\xda\xbe"],
  ["vhdx", 0, "vhdxfile"],
  ["vpc", 0, "conectix"],
  ["luks", 0, "LUKS\xba\xbe"],
  ["parallels", 0, "WithoutFreeSpace"],
  ["parallels", 0, "WithouFreSpacExt"],
  ["bochs", 0, "Bochs Virtual HD Image"],
  ["cloop", 0, "#!/bin/sh\n#V2.0 Format\n"],
];

const VMDK_DESCRIPTOR = /^(?:(?:#[^\n]*| *\r?)\n)*version=[123]\r?\n/;

/** The image format that a file's first bytes announce, by QEMU's name for it. */
export function probeFormat(head: Buffer): string {
  const text = head.toString("latin1", 0, PROBE_BYTES);
  const found = SIGNATURES.find(([, offset, magic]) => text.startsWith(magic, offset));
  return found?.[0] ?? (VMDK_DESCRIPTOR.test(text) ? "vmdk" : "raw");
}
