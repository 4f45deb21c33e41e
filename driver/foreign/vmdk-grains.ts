// The compressed grains of a stream-optimized VMDK.
import { promisify } from "node:util";
import { inflate } from "node:zlib";
import { toSvdError } from "../../format/error.js";
import { damaged } from "../../format/foreign.js";
import { SECTOR_SIZE } from "../../format/units.js";
import { GRAIN_MARKER } from "../../format/vmdk/hosted.js";
import type { HostFile } from "../host/file.js";

/** A guest reads a grain in several requests. */
const KEPT_GRAINS = 32;

/** Of all extents, oldest first. */
const kept: { owner: CompressedGrains; start: number; grain: Buffer }[] = [];

export class CompressedGrains {
  readonly #file: HostFile;
  readonly #grainBytes: number;
  readonly #extentSize: number;

  constructor(file: HostFile, grainBytes: number, extentSize: number) {
    this.#file = file;
    this.#grainBytes = grainBytes;
    this.#extentSize = extentSize;
  }

  /** Reads from `offset` in the extent, inside the grain that is stored at `hostOffset`. */
  async read(hostOffset: number, offset: number, target: Buffer): Promise<void> {
    const inside = offset % this.#grainBytes;
    const start = offset - inside;
    let grain = kept.find((each) => each.owner === this && each.start === start)?.grain;
    if (!grain) {
      grain = await this.#unpack(hostOffset, start);
      if (target.length < this.#grainBytes && kept.push({ owner: this, start, grain }) > KEPT_GRAINS) kept.shift();
    }
    grain.copy(target, 0, inside);
  }

  async #unpack(hostOffset: number, start: number): Promise<Buffer> {
    const [file, grainBytes] = [this.#file, this.#grainBytes];
    const fault = (reason: string): Error => toSvdError(damaged(`the grain at ${hostOffset} ${reason}`), file.name);
    const { guestSector, size } = GRAIN_MARKER.decode(await file.readExactly(hostOffset, GRAIN_MARKER.size, "a grain"));
    if (guestSector * SECTOR_SIZE !== start || size > 2 * grainBytes)
      throw fault("is not the one that its table names");
    const packed = await file.readExactly(hostOffset + GRAIN_MARKER.size, size, "a grain");
    // One byte more, so that a single pass finds the end of the stream.
    const options = { maxOutputLength: grainBytes, chunkSize: grainBytes + 1 };
    const grain = await promisify(inflate)(packed, options).catch(() => undefined);
    if (!grain || grain.length < Math.min(grainBytes, this.#extentSize - start)) throw fault("does not unpack");
    return grain;
  }
}
