// Writes a stream-optimized VMDK from front to back: each table follows its grains, and the directory comes last.
import { randomInt } from "node:crypto";
import { basename } from "node:path";
import { promisify } from "node:util";
import { deflate } from "node:zlib";
import type { HostFile } from "../../driver/host/file.js";
import { SvdError } from "../../format/error.js";
import { alignUp, KiB, SECTOR_SIZE } from "../../format/units.js";
import { encodeStreamDescriptor, type StreamDescription } from "../../format/vmdk/descriptor.js";
import { encodeMarker, encodeStreamHeader, GRAIN_MARKER, MARKER, STREAM } from "../../format/vmdk/hosted.js";

const { grainBytes, tableEntries } = STREAM;
const ENTRY_BYTES = 4;

const wholeSectors = (parts: Buffer[]): Buffer =>
  Buffer.concat(
    parts,
    alignUp(
      parts.reduce((sum, part) => sum + part.length, 0),
      SECTOR_SIZE,
    ),
  );

export class VmdkStream {
  readonly #file: HostFile;
  readonly #size: number;
  readonly #directory: Buffer;
  #table: { index: number; entries: Buffer } | undefined;
  #unwritten: Buffer[] = [];
  #written = 0;
  #end = 0;

  constructor(file: HostFile, disk: Omit<StreamDescription, "contentId" | "fileName">) {
    this.#file = file;
    this.#size = disk.size;
    this.#directory = Buffer.alloc(
      alignUp(ENTRY_BYTES * Math.ceil(disk.size / grainBytes / tableEntries), SECTOR_SIZE),
    );
    // The two highest ids have meanings of their own.
    const descriptor = encodeStreamDescriptor({
      ...disk,
      contentId: randomInt(2 ** 32 - 2),
      fileName: basename(file.name),
    });
    this.#append(Buffer.concat([encodeStreamHeader(disk.size), descriptor], STREAM.overheadBytes));
  }

  /** Compresses whole grains. What it returns writes them, and must be called in the order of the disk. */
  async prepareWrite(guestOffset: number, bytes: Buffer): Promise<() => Promise<void>> {
    const records: Buffer[] = [];
    for (let at = 0; at < bytes.length; at += grainBytes) {
      const grain = bytes.subarray(at, at + grainBytes);
      const whole = grain.length < grainBytes ? Buffer.concat([grain], grainBytes) : grain;
      const packed = await promisify(deflate)(whole, { chunkSize: grainBytes + KiB });
      const marker = GRAIN_MARKER.encode({ guestSector: (guestOffset + at) / SECTOR_SIZE, size: packed.length });
      records.push(wholeSectors([marker, packed]));
    }
    return () => {
      for (const [i, record] of records.entries()) this.#addGrain(guestOffset / grainBytes + i, record);
      return this.#write();
    };
  }

  finish(): Promise<void> {
    this.#endTable();
    const directorySector = this.#appendMarked(MARKER.directory, this.#directory);
    this.#appendMarked(MARKER.footer, encodeStreamHeader(this.#size, directorySector * SECTOR_SIZE));
    this.#append(encodeMarker(MARKER.end, 0));
    return this.#write();
  }

  #addGrain(grainIndex: number, record: Buffer): void {
    const index = Math.floor(grainIndex / tableEntries);
    if (this.#table?.index !== index) this.#endTable();
    this.#table ??= { index, entries: Buffer.alloc(ENTRY_BYTES * tableEntries) };
    this.#table.entries.writeUInt32LE(this.#append(record), ENTRY_BYTES * (grainIndex % tableEntries));
  }

  #endTable(): void {
    if (!this.#table) return;
    const { index, entries } = this.#table;
    this.#directory.writeUInt32LE(this.#appendMarked(MARKER.table, entries), ENTRY_BYTES * index);
    this.#table = undefined;
  }

  #appendMarked(type: number, bytes: Buffer): number {
    this.#append(encodeMarker(type, bytes.length));
    return this.#append(bytes);
  }

  /** Returns the sector at which the bytes will be. */
  #append(bytes: Buffer): number {
    const sector = this.#end / SECTOR_SIZE;
    if (sector >= 2 ** 32) throw new SvdError("LIMIT", "a VMDK file cannot pass 2 TiB", { file: this.#file.name });
    this.#unwritten.push(bytes);
    this.#end += bytes.length;
    return sector;
  }

  async #write(): Promise<void> {
    const [hostOffset, bytes] = [this.#written, Buffer.concat(this.#unwritten)];
    [this.#written, this.#unwritten] = [this.#end, []];
    await this.#file.write(hostOffset, bytes);
  }
}
