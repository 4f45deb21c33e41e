// A header changes by one write of sector 0, the only write that a power cut cannot tear.
import { SECTOR_SIZE } from "../units.js";
import { EXTENSION, encodeHeader, type Header, type StoredHeader, withExtension } from "./header.js";

export interface HeaderUpdate {
  /** The backing name, bound for bytes that the old header does not use. It must be durable first. */
  name?: { hostOffset: number; bytes: Buffer };
  sector: Buffer;
}

function planExactly(old: StoredHeader, next: Header): HeaderUpdate | undefined {
  const body = encodeHeader(next, 0);
  if (!body.subarray(SECTOR_SIZE).equals(old.bytes.subarray(SECTOR_SIZE, body.length))) return undefined;
  const sectorNaming = (nameOffset: number): Buffer => Buffer.concat([encodeHeader(next, nameOffset)], SECTOR_SIZE);

  const name = next.backingName;
  if (!name) return { sector: sectorNaming(0) };
  if (body.length + name.length <= SECTOR_SIZE) {
    const sector = sectorNaming(body.length);
    name.copy(sector, body.length);
    return { sector };
  }
  const oldName = old.header.backingName;
  const firstSpare = Math.max(SECTOR_SIZE, body.length);
  if (oldName?.equals(name) && old.backingNameOffset >= firstSpare) {
    return { sector: sectorNaming(old.backingNameOffset) };
  }
  let hostOffset = Math.max(firstSpare, old.extensionsEnd);
  if (oldName && hostOffset + name.length > old.backingNameOffset) hostOffset = Math.max(hostOffset, old.bytes.length);
  if (hostOffset + name.length > 2 ** next.clusterBits) return undefined;
  return { name: { hostOffset, bytes: name }, sector: sectorNaming(hostOffset) };
}

/** Undefined if no safe way exists. The feature name table is optional, and is dropped to make room. */
export function planHeaderUpdate(old: StoredHeader, next: Header): HeaderUpdate | undefined {
  return planExactly(old, next) ?? planExactly(old, withExtension(next, EXTENSION.featureNames, undefined));
}
