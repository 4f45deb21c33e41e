// Just enough of RFC 8878, section 3.1, to find where a frame ends.

const MAGIC = 0xfd2fb528;
const SKIPPABLE_MAGIC = 0x184d2a50;
const SKIPPABLE_HEADER_SIZE = 8;
const BLOCK_HEADER_SIZE = 3;
const RLE_BLOCK = 1;
const CHECKSUM_SIZE = 4;

/** What follows the skippable frames that `source` starts with. */
export function pastSkippableFrames(source: Buffer): Buffer {
  let at = 0;
  while (at + SKIPPABLE_HEADER_SIZE <= source.length && (source.readUInt32LE(at) & ~0xf) === SKIPPABLE_MAGIC) {
    at += SKIPPABLE_HEADER_SIZE + source.readUInt32LE(at + 4);
  }
  return source.subarray(at);
}

/** The first frame of `source`. Undefined if there is no whole one, or it declares more than `maxContentBytes`. */
export function firstFrame(source: Buffer, maxContentBytes: number): Buffer | undefined {
  if (source.length < 5 || source.readUInt32LE(0) !== MAGIC) return undefined;
  const descriptor = source[4];
  const singleSegment = (descriptor >> 5) & 1;
  const sizeFieldAt = 5 + (1 - singleSegment) + [0, 1, 2, 4][descriptor & 3];
  const sizeFieldLength = [singleSegment, 2, 4, 8][descriptor >> 6];
  let at = sizeFieldAt + sizeFieldLength;
  if (at > source.length) return undefined;

  const declared = source.subarray(sizeFieldAt, at).reduceRight((sum, byte) => sum * 256 + byte, 0);
  if (declared + (sizeFieldLength === 2 ? 256 : 0) > maxContentBytes) return undefined;

  for (let last = false; !last; ) {
    if (at + BLOCK_HEADER_SIZE > source.length) return undefined;
    const header = source.readUIntLE(at, BLOCK_HEADER_SIZE);
    last = (header & 1) === 1;
    at += BLOCK_HEADER_SIZE + (((header >> 1) & 3) === RLE_BLOCK ? 1 : header >> 3);
  }
  if (descriptor & 4) at += CHECKSUM_SIZE;
  return at <= source.length ? source.subarray(0, at) : undefined;
}
