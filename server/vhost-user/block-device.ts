// An export as a virtio block device: what it tells the guest of itself, and what each request does to the disk.
//
// Guest memory can change at any moment. A read may go straight into it, and `tryWrite` may take from it. All else
// works on a copy, so that what was checked is what is used.
import type { DeferredReads, Disk } from "../../driver/disk.js";
import { allocateAligned, borrowAligned, returnAligned } from "../../driver/host/aligned-buffers.js";
import { GiB, KiB, MiB, SECTOR_SIZE } from "../../format/units.js";
import { MAX_RINGS } from "../../format/vhost-user/messages.js";
import {
  BlockFeature,
  CONFIG,
  RANGE_UNMAP,
  REQUEST_HEADER,
  RequestType,
  SECTOR_RANGE,
  SERIAL_BYTES,
  Status,
} from "../../format/virtio/block.js";
import type { Export } from "../export.js";
import { DescriptorChain } from "./descriptor-chain.js";

/** With its header and status, a request then fits QEMU's default ring even without indirect descriptors. */
const ADVISED_BUFFERS = 126;
const MAX_REQUEST_BYTES = 1 * GiB;
const MAX_RANGES = 32;
const MAX_RANGE_SECTORS = (1 * GiB) / SECTOR_SIZE;
/** Copying more than this at once would hold up the event loop. */
const MAX_INLINE_BYTES = 2 * MiB;
/** Small enough to stay in the processor's cache between the disk and scattered buffers. */
const INLINE_STEP_BYTES = 128 * KiB;
/** A smaller buffer is not worth a system call of its own. */
const LEAST_OWN_READ_BYTES = 16 * KiB;
/** The most that a waiting request holds of the server's memory. */
export const STEP_BYTES = 1 * MiB;

const HEADER_BYTES = REQUEST_HEADER.size;
const { type: TYPE, sector: SECTOR } = REQUEST_HEADER.offsets;
const scratch = allocateAligned(INLINE_STEP_BYTES);
const scratchFields = new DataView(scratch.buffer, scratch.byteOffset);

/** In place of a status: the request is sound, and needs `execute`. */
export const MUST_WAIT = -1;

export class BlockRequest extends DescriptorChain {
  type = 0;
  offset = 0;
  /** Of the data between the header and the status. */
  length = 0;
  /** From `begin`. */
  status: number = Status.OK;
}

export class BlockDevice {
  /** A guest that has not agreed to send flushes counts on every answer being durable. */
  writeThrough = true;
  readonly export: Export;
  readonly #disk: Disk;
  readonly #serial: Buffer;

  constructor(exported: Export, serial: string) {
    this.export = exported;
    this.#disk = exported.disk;
    this.#serial = Buffer.alloc(SERIAL_BYTES);
    this.#serial.write(serial);
  }

  get features(): bigint {
    const { SEG_MAX, BLK_SIZE, FLUSH, MQ, RO, DISCARD, WRITE_ZEROES } = BlockFeature;
    return SEG_MAX | BLK_SIZE | FLUSH | MQ | (this.export.readOnly ? RO : DISCARD | WRITE_ZEROES);
  }

  config(): Buffer {
    return CONFIG.encode({
      capacitySectors: Math.floor(this.#disk.size / SECTOR_SIZE),
      sizeMax: 0,
      segMax: ADVISED_BUFFERS,
      geometry: 0,
      blockBytes: SECTOR_SIZE,
      topology: 0,
      writeback: 1,
      unused: 0,
      queueCount: MAX_RINGS,
      maxDiscardSectors: MAX_RANGE_SECTORS,
      maxDiscardRanges: MAX_RANGES,
      discardAlignmentSectors: 1,
      maxZeroSectors: MAX_RANGE_SECTORS,
      maxZeroRanges: MAX_RANGES,
      zeroMayUnmap: 1,
    });
  }

  /** Reads the header, and does what needs no waiting. Returns the status, or MUST_WAIT. A read may leave parts to `later`. */
  begin(request: BlockRequest, later: DeferredReads | undefined): number {
    const { readable, writable } = request;
    request.length = 0;
    if (!request.sound || readable.sizeBytes < HEADER_BYTES) return Status.IOERR;
    readHeader(request);
    const inBytes = readable.sizeBytes - HEADER_BYTES;
    const outBytes = writable.sizeBytes - 1;
    switch (request.type) {
      case RequestType.IN:
        if (inBytes > 0 || !this.#isTransfer(request.offset, outBytes)) return Status.IOERR;
        request.length = outBytes;
        return this.#tryRead(request, later) ? Status.OK : MUST_WAIT;
      case RequestType.OUT:
        if (outBytes > 0 || this.export.readOnly || !this.#isTransfer(request.offset, inBytes)) return Status.IOERR;
        request.length = inBytes;
        return this.#tryWrite(request) ? Status.OK : MUST_WAIT;
      case RequestType.FLUSH:
        return this.export.readOnly ? Status.OK : MUST_WAIT;
      case RequestType.GET_ID:
        request.length = Math.min(outBytes, SERIAL_BYTES);
        writable.scatter(0, request.length, this.#serial);
        return Status.OK;
      case RequestType.DISCARD:
      case RequestType.WRITE_ZEROES:
        if (this.export.readOnly || inBytes === 0 || inBytes % SECTOR_RANGE.size !== 0) return Status.IOERR;
        if (inBytes > MAX_RANGES * SECTOR_RANGE.size) return Status.UNSUPP;
        request.length = inBytes;
        return MUST_WAIT;
      default:
        return Status.UNSUPP;
    }
  }

  /** Returns the status, or fails as the disk does. It may be called again after a failure. */
  async execute(request: BlockRequest): Promise<number> {
    const { type } = request;
    if (type === RequestType.IN) {
      for (let done = 0; done < request.length; done += STEP_BYTES) await this.#readStep(request, done);
    } else if (type === RequestType.OUT) await this.#write(request);
    else if (type !== RequestType.FLUSH) {
      const status = await this.#clearRanges(request);
      if (status !== Status.OK) return status;
    }
    if (type === RequestType.FLUSH || (this.writeThrough && type !== RequestType.IN)) await this.#disk.flush();
    return Status.OK;
  }

  /** Writes the status and counts the request. Returns how many bytes the guest is told have been written. */
  finish({ type, length, writable }: BlockRequest, status: number, startedAt: number): number {
    const { bytes } = writable.find(writable.sizeBytes - 1);
    bytes[writable.foundAt] = status;
    if (status !== Status.OK) this.export.counters.errors++;
    else if (type === RequestType.IN) this.export.hasRead(length, startedAt);
    else if (type === RequestType.OUT) this.export.hasWritten(length, startedAt);
    else if (type === RequestType.FLUSH) this.export.hasFlushed(startedAt);
    return status === Status.OK && (type === RequestType.IN || type === RequestType.GET_ID) ? length + 1 : 1;
  }

  #isTransfer(offset: number, length: number): boolean {
    return length <= MAX_REQUEST_BYTES && length % SECTOR_SIZE === 0 && offset + length <= this.#disk.size;
  }

  #tryRead({ offset, length, writable }: BlockRequest, later: DeferredReads | undefined): boolean {
    const disk = this.#disk;
    if (length > MAX_INLINE_BYTES || disk.tryRead === undefined) return false;
    // While the disk leaves its reads to `later`, small buffers share a system call.
    for (let done = 0, part = 0, isDeferring = later !== undefined; done < length; done += part) {
      const { bytes } = writable.find(done);
      part = Math.min(writable.foundBytes, length - done);
      if (isDeferring || part >= Math.min(LEAST_OWN_READ_BYTES, length - done)) {
        const deferredBytes = later?.sizeBytes;
        if (!disk.tryRead(offset + done, bytes, writable.foundAt, part, later)) return false;
        isDeferring = later?.sizeBytes !== deferredBytes;
        continue;
      }
      isDeferring = later !== undefined;
      part = Math.min(INLINE_STEP_BYTES, length - done);
      if (!disk.tryRead(offset + done, scratch, 0, part)) return false;
      writable.scatter(done, part, scratch);
    }
    return true;
  }

  #tryWrite({ offset, length, readable }: BlockRequest): boolean {
    const disk = this.#disk;
    if (this.writeThrough || length > MAX_INLINE_BYTES || disk.tryWrite === undefined) return false;
    if (length === 0) return true;
    const { bytes } = readable.find(HEADER_BYTES);
    if (readable.foundBytes >= length) return disk.tryWrite(offset, bytes, readable.foundAt, length);
    for (let done = 0; done < length; done += INLINE_STEP_BYTES) {
      const part = Math.min(INLINE_STEP_BYTES, length - done);
      readable.gather(HEADER_BYTES + done, part, scratch);
      if (!disk.tryWrite(offset + done, scratch, 0, part)) return false;
    }
    return true;
  }

  #readStep(request: BlockRequest, done: number): Promise<void> {
    const { offset, length, writable } = request;
    const part = Math.min(STEP_BYTES, length - done);
    const { bytes } = writable.find(done);
    if (writable.foundBytes < part) return this.#readScattered(request, done, part);
    return this.#disk.read(offset + done, bytes.subarray(writable.foundAt, writable.foundAt + part));
  }

  async #readScattered({ offset, writable }: BlockRequest, done: number, part: number): Promise<void> {
    const copy = borrowAligned(part);
    await this.#disk.read(offset + done, copy.subarray(0, part));
    writable.scatter(done, part, copy);
    returnAligned(copy);
  }

  async #write({ offset, length, readable }: BlockRequest): Promise<void> {
    for (let done = 0; done < length; done += STEP_BYTES) {
      const part = Math.min(STEP_BYTES, length - done);
      const copy = borrowAligned(part);
      readable.gather(HEADER_BYTES + done, part, copy);
      await this.#disk.write(offset + done, copy.subarray(0, part));
      returnAligned(copy);
    }
  }

  /** Checks all ranges before it changes any. */
  async #clearRanges({ type, length, readable }: BlockRequest): Promise<number> {
    readable.gather(HEADER_BYTES, length, scratch);
    const count = length / SECTOR_RANGE.size;
    const ranges = Array.from({ length: count }, (_, i) => SECTOR_RANGE.decode(scratch, i * SECTOR_RANGE.size));
    const knownFlags = type === RequestType.WRITE_ZEROES ? RANGE_UNMAP : 0;
    for (const { sector, sectorCount, flags } of ranges) {
      if (flags & ~knownFlags) return Status.UNSUPP;
      if (sectorCount > MAX_RANGE_SECTORS || (sector + sectorCount) * SECTOR_SIZE > this.#disk.size)
        return Status.IOERR;
    }
    for (const { sector, sectorCount, flags } of ranges.filter(({ sectorCount }) => sectorCount > 0)) {
      const [offset, sizeBytes] = [sector * SECTOR_SIZE, sectorCount * SECTOR_SIZE];
      if (type === RequestType.DISCARD) await this.#disk.discard(offset, sizeBytes);
      else await this.#disk.zero(offset, sizeBytes, { freeNothing: !(flags & RANGE_UNMAP) });
    }
    return Status.OK;
  }
}

function readHeader(request: BlockRequest): void {
  const { readable } = request;
  const window = readable.find(0);
  const isWhole = readable.foundBytes >= HEADER_BYTES;
  if (!isWhole) readable.gather(0, HEADER_BYTES, scratch);
  const fields = isWhole ? window.fields : scratchFields;
  const at = isWhole ? readable.foundAt : 0;
  const sector = fields.getUint32(at + SECTOR + 4, true) * 2 ** 32 + fields.getUint32(at + SECTOR, true);
  request.type = fields.getUint32(at + TYPE, true);
  request.offset = sector * SECTOR_SIZE;
}
