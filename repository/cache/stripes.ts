// A sealed chunk cut into equal data stripes and their XOR, so that any one stripe can be done without.
import { crc32 } from "node:zlib";
import { struct, u8, u32 } from "../../format/struct.js";
import { alignUp } from "../../format/units.js";

const HEADER = struct({ checksum: u32, dataStripes: u8, index: u8, sealedBytes: u32 });

export interface Stripe {
  dataStripes: number;
  /** The parity stripe comes after the data stripes. */
  index: number;
  sealedBytes: number;
  body: Buffer;
}

function bodyBytes(sealedBytes: number, dataStripes: number): number {
  return alignUp(Math.ceil(sealedBytes / dataStripes), 4);
}

/** Fills the body at `missing` with the XOR of the others. They lie side by side in `bodies`. */
function fillWithParity(bodies: Buffer, count: number, missing: number): void {
  const words = new Int32Array(bodies.buffer, bodies.byteOffset, bodies.length / 4);
  const width = words.length / count;
  const target = words.subarray(missing * width, (missing + 1) * width);
  for (let index = 0; index < count; index++) {
    if (index === missing) continue;
    const source = words.subarray(index * width, (index + 1) * width);
    for (let at = 0; at < width; at++) target[at] ^= source[at];
  }
}

/** The data stripes, then the parity stripe. */
export function encodeStripes(sealed: Buffer, dataStripes: number): Buffer[] {
  const width = bodyBytes(sealed.length, dataStripes);
  const bodies = Buffer.alloc(width * (dataStripes + 1));
  sealed.copy(bodies);
  fillWithParity(bodies, dataStripes + 1, dataStripes);
  return Array.from({ length: dataStripes + 1 }, (_, index) => {
    const header = HEADER.encode({ checksum: 0, dataStripes, index, sealedBytes: sealed.length });
    const stripe = Buffer.concat([header, bodies.subarray(index * width, (index + 1) * width)]);
    u32.write(stripe, HEADER.offsets.checksum, crc32(stripe.subarray(u32.size)));
    return stripe;
  });
}

/** Undefined if it is damaged. The checksum tells which stripe to do without; the chunk has its own proof. */
export function decodeStripe(bytes: Buffer): Stripe | undefined {
  if (bytes.length < HEADER.size) return undefined;
  const { checksum, dataStripes, index, sealedBytes } = HEADER.decode(bytes);
  const body = bytes.subarray(HEADER.size);
  const fits = index <= dataStripes && body.length === bodyBytes(sealedBytes, dataStripes);
  return fits && checksum === crc32(bytes.subarray(u32.size)) ? { dataStripes, index, sealedBytes, body } : undefined;
}

/** The sealed chunk, if enough of `stripes` were cut in the same way as the last one. */
export function joinStripes(stripes: Stripe[]): Buffer | undefined {
  const { dataStripes, sealedBytes, body } = stripes[stripes.length - 1];
  const alike = stripes.filter((stripe) => stripe.dataStripes === dataStripes && stripe.sealedBytes === sealedBytes);
  const present = new Set(alike.map((stripe) => stripe.index));
  if (present.size < dataStripes) return undefined;
  const bodies = Buffer.alloc(body.length * (dataStripes + 1));
  for (const stripe of alike) stripe.body.copy(bodies, stripe.index * body.length);
  for (let index = 0; index < dataStripes; index++) {
    if (!present.has(index)) fillWithParity(bodies, dataStripes + 1, index);
  }
  return bodies.subarray(0, sealedBytes);
}
