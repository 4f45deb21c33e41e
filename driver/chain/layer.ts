import { SvdError } from "../../format/error.js";
import type { ForeignFormat } from "../../format/foreign.js";
import { stampOf } from "../../format/svd/stamp.js";
import type { Disk } from "../disk.js";
import type { HostFile } from "../host/file.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { RawDisk } from "../raw-disk.js";

/** A layer without tables, which can only be the base: a raw file, a foreign image, or a disk somewhere else. */
export class FlatLayer {
  readonly format: "raw" | ForeignFormat = "raw";
  readonly disk: Disk;
  /** Undefined unless it is a raw file. */
  readonly file: HostFile | undefined;
  readonly #url: string;

  constructor(disk: Disk, url = "") {
    this.disk = disk;
    this.file = disk instanceof RawDisk ? disk.file : undefined;
    this.#url = url;
  }

  get size(): number {
    return this.disk.size;
  }

  get files(): HostFile[] {
    return this.file ? [this.file] : [];
  }

  /** An index records nothing of a flat layer's content, so its size will do where it has no times. */
  get stamp(): bigint {
    const timeless = { inode: 0n, size: this.size, mtimeNs: 0n, ctimeNs: 0n };
    const state = this.file && !this.file.isDevice ? this.file.descriptor.state : timeless;
    return stampOf(this.format, state, Buffer.from(this.#url));
  }

  tryReadData(offset: number, target: Buffer, start: number, length: number): boolean {
    return this.disk.tryRead?.(offset, target, start, length) ?? false;
  }

  readData(offset: number, target: Buffer): Promise<void> {
    return this.disk.read(offset, target);
  }

  async close(): Promise<void> {
    if (this.file) this.file.close();
    else await this.disk.close();
  }
}

export type Layer = Qcow2Layer | FlatLayer;

/** For a layer that has a backing file, tables, an index or bitmaps, and so can be nothing else. */
export function asQcow2(layer: Layer): Qcow2Layer {
  if (layer.format === "qcow2") return layer;
  throw new SvdError("UNSUPPORTED", "this needs a qcow2 image", { file: layer.file?.name });
}
