// Memory in blocks of one huge page. It lies outside the JavaScript heap, so the kernel has a block back as soon as it is
// returned. Addresses are reused and never unmapped, so a stale view cannot kill the process.
import { loadLibc } from "../../driver/host/libc.js";
import { alignUp, MiB } from "../../format/units.js";

export const BLOCK_BYTES = 2 * MiB;
const BLOCKS_MAPPED_AT_ONCE = 32;
const PROT_READ_WRITE = 3;
const MAP_PRIVATE_ANONYMOUS = 0x22;
const [MADV_DONTNEED, MADV_DONTFORK, MADV_HUGEPAGE, MADV_DONTDUMP] = [4, 10, 14, 16];

export interface BlockMemory {
  readonly bytes: Buffer;
  readonly address: number;
}

const unused: BlockMemory[] = [];
let madvise: ((address: number, sizeBytes: number, advice: number) => number) | undefined;

function mapMore(): void {
  const { koffi, libc } = loadLibc();
  const sizeBytes = BLOCKS_MAPPED_AT_ONCE * BLOCK_BYTES;
  const mmap = libc.func("intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)");
  const mapped = Number(mmap(0, sizeBytes + BLOCK_BYTES, PROT_READ_WRITE, MAP_PRIVATE_ANONYMOUS, -1, 0));
  if (mapped === -1) return;
  const start = alignUp(mapped, BLOCK_BYTES);
  madvise ??= libc.func("int madvise(intptr_t, size_t, int)");
  // Without DONTFORK, starting a step would copy the page tables of every disk.
  for (const advice of [MADV_DONTFORK, MADV_HUGEPAGE, MADV_DONTDUMP]) madvise(start, sizeBytes, advice);
  const memory: ArrayBuffer = koffi.view(BigInt(start), sizeBytes);
  for (let at = 0; at < sizeBytes; at += BLOCK_BYTES) {
    unused.push({ bytes: Buffer.from(memory, at, BLOCK_BYTES), address: start + at });
  }
}

/** Undefined if the kernel has no more. */
export function takeMemory(): BlockMemory | undefined {
  if (unused.length === 0) mapMore();
  return unused.pop();
}

export function returnMemory(memory: BlockMemory): void {
  madvise?.(memory.address, BLOCK_BYTES, MADV_DONTNEED);
  unused.push(memory);
}
