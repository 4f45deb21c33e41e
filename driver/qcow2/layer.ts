// One qcow2 file. Opening it reads only the header, since an index makes the tables of most layers needless.
import { SvdError, toSvdError } from "../../format/error.js";
import { checkHeader, type Geometry, geometryOf } from "../../format/qcow2/geometry.js";
import {
  AUTOCLEAR,
  compressionTypeOf,
  decodeHeader,
  encodeAutoclear,
  type Header,
  type StoredHeader,
} from "../../format/qcow2/header.js";
import { planHeaderUpdate } from "../../format/qcow2/header-update.js";
import { stampOf } from "../../format/svd/stamp.js";
import { alignDown, SECTOR_SIZE } from "../../format/units.js";
import { Mutex } from "../concurrency/mutex.js";
import { once } from "../concurrency/once.js";
import type { FileState } from "../host/descriptor.js";
import type { HostFile } from "../host/file.js";
import type { RecoveryLog } from "../recovery/log.js";
import type { SliceCache } from "../slice-cache.js";
import { CompressedClusters } from "./compressed-clusters.js";
import { refuseIfCutOff, soundEnd } from "./cut-off.js";
import { Tables } from "./tables.js";

/** Enough for the header that QEMU writes, with an ordinary backing name. */
const USUAL_HEADER_BYTES = 768;

export async function readHead(file: HostFile, length: number = USUAL_HEADER_BYTES): Promise<Buffer> {
  const head = Buffer.allocUnsafe(length);
  return file.tryRead(0, head, 0, length) ? head : head.subarray(0, await file.read(0, head));
}

/** `head` is the start of the file, if it has been read already. */
export async function readHeader(file: HostFile, head?: Buffer): Promise<StoredHeader> {
  try {
    let stored = decodeHeader(head ?? (await readHead(file)));
    if (typeof stored === "number") stored = decodeHeader(await readHead(file, stored));
    if (typeof stored === "number") throw file.cutShort("the header", 0);
    return stored;
  } catch (error) {
    throw toSvdError(error, file.name);
  }
}

export class Qcow2Layer {
  readonly format = "qcow2" as const;
  readonly file: HostFile;
  /** Where guest data is: `file`, or an external data file, which whoever opens the layer supplies. */
  dataFile: HostFile;
  readonly cache: SliceCache;
  geometry: Geometry;
  /** Undefined until `loadTables`. */
  tables: Tables | undefined;
  /** Set while a server writes the layer, and for the writer that recovers it. */
  log: RecoveryLog | undefined;
  #stored: StoredHeader;
  #loadTables: (() => Promise<Tables>) | undefined;
  #refuseIfCutOff: (() => Promise<void>) | undefined;
  #compressed: CompressedClusters | undefined;
  #headerUpdates: Mutex | undefined;
  #stamp: { state: FileState; value: bigint } | undefined;

  constructor(file: HostFile, stored: StoredHeader, cache: SliceCache) {
    this.file = file;
    this.dataFile = file;
    this.cache = cache;
    this.#stored = stored;
    this.geometry = geometryOf(stored.header);
    try {
      checkHeader(stored.header, this.geometry);
    } catch (error) {
      throw toSvdError(error, file.name);
    }
  }

  get header(): Header {
    return this.#stored.header;
  }

  /** As in QEMU, a last part of a sector is left out. */
  get size(): number {
    return alignDown(this.header.size, SECTOR_SIZE);
  }

  /** Undefined if changes would not show in it: a block device has no times, and a writable file is changing. */
  get stamp(): bigint | undefined {
    if (this.file.isDevice || this.file.writable) return undefined;
    const { state } = this.file.descriptor;
    if (this.#stamp?.state !== state) this.#stamp = { state, value: stampOf(this.format, state, this.#stored.bytes) };
    return this.#stamp.value;
  }

  /** Whether the header says that a server has the layer open, or died with it open. */
  get isLogged(): boolean {
    return (this.header.autoclear & AUTOCLEAR.svdLog) !== 0n;
  }

  get files(): HostFile[] {
    return this.dataFile === this.file ? [this.file] : [this.file, this.dataFile];
  }

  get compressed(): CompressedClusters {
    const { file, geometry, header, cache } = this;
    this.#compressed ??= new CompressedClusters(file, geometry.clusterSize, compressionTypeOf(header), cache);
    return this.#compressed;
  }

  loadTables(): Promise<Tables> {
    this.#loadTables ??= once(async () => {
      this.tables = await Tables.load(this.file, this.header, this.geometry, this.cache);
      return this.tables;
    });
    return this.#loadTables();
  }

  /** Drops what was cached from the file. No I/O may be under way, and nothing may be unwritten. */
  forget(): void {
    this.tables?.slices.clear();
    this.#compressed?.cached.clear();
    this.tables = this.#loadTables = this.#compressed = undefined;
  }

  /** For a file that may have been written by someone who ignores locks. No I/O may be under way. */
  async reread(): Promise<void> {
    if (!(await readHeader(this.file)).bytes.equals(this.#stored.bytes)) {
      throw new SvdError("IO", "the file was changed while in use", { file: this.file.name });
    }
    this.forget();
  }

  tryReadData(hostOffset: number, target: Buffer, start: number, length: number): boolean {
    return this.dataFile.tryRead(hostOffset, target, start, length);
  }

  async readData(hostOffset: number, target: Buffer): Promise<void> {
    const { dataFile } = this;
    const count = await dataFile.read(hostOffset, target);
    if (count === target.length) return;
    const fileEnd = count > 0 ? hostOffset + count : Math.min(hostOffset, dataFile.descriptor.currentState().size);
    if (soundEnd(fileEnd, this.geometry.clusterSize) < hostOffset + target.length) {
      throw dataFile.cutShort("data", hostOffset);
    }
    // A writer has made sure already, and the tables of an unlocked file may be ahead of its size.
    if (dataFile.descriptor.access === "read") {
      this.#refuseIfCutOff ??= once(() => refuseIfCutOff(this));
      await this.#refuseIfCutOff();
    }
    target.fill(0, count);
  }

  canUpdateHeader(next: Header): boolean {
    return planHeaderUpdate(this.#stored, next) !== undefined;
  }

  /** Changes the header atomically and durably. Whatever the new one points at must be durable already. */
  updateHeader(change: (header: Header) => Header): Promise<void> {
    this.#headerUpdates ??= new Mutex();
    return this.#headerUpdates.run(async () => {
      const { file } = this;
      const update = planHeaderUpdate(this.#stored, change(this.header));
      if (!update) throw new SvdError("LIMIT", "the header has no room for this change", { file: file.name });
      const { name, sector } = update;
      // Memory follows the file at once, even if the flush then fails.
      const old = this.#stored.bytes;
      const bytes = Buffer.concat(
        [old],
        Math.max(old.length, SECTOR_SIZE, name ? name.hostOffset + name.bytes.length : 0),
      );
      if (name) {
        await file.write(name.hostOffset, name.bytes);
        await file.sync();
        name.bytes.copy(bytes, name.hostOffset);
      }
      await file.write(0, sector);
      sector.copy(bytes);
      this.#stored = await readHeader(file, bytes);
      this.geometry = geometryOf(this.header);
      await file.sync();
    });
  }

  /** Sets or clears one autoclear bit, without a flush. */
  setAutoclear(bit: bigint, on: boolean): Promise<void> {
    this.#headerUpdates ??= new Mutex();
    return this.#headerUpdates.run(async () => {
      const { hostOffset, bytes } = encodeAutoclear(on ? this.header.autoclear | bit : this.header.autoclear & ~bit);
      await this.file.write(hostOffset, bytes);
      const head = Buffer.from(this.#stored.bytes);
      bytes.copy(head, hostOffset);
      this.#stored = await readHeader(this.file, head);
    });
  }

  /** Stops logging, and leaves the log for the next writer. */
  closeLog(): void {
    this.log?.close();
    this.log = undefined;
  }

  async close(): Promise<void> {
    this.closeLog();
    this.forget();
    for (const file of this.files) file.close();
  }
}
