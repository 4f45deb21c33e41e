import type { ForeignFormat } from "../../format/foreign.js";
import { stampOf } from "../../format/svd/stamp.js";
import { FlatLayer } from "../chain/layer.js";
import type { HostFile } from "../host/file.js";
import type { ForeignDisk } from "./disk.js";

/** A foreign image with its parents, as the base of a chain. It has no `file`, which would be one to write to. */
export class ForeignLayer extends FlatLayer {
  override readonly format: ForeignFormat;
  declare readonly disk: ForeignDisk;
  readonly #files: HostFile[];

  constructor(disk: ForeignDisk) {
    super(disk);
    this.format = disk.generations[0].image.format;
    this.#files = disk.generations.flatMap(({ files }) => files);
  }

  override get files(): HostFile[] {
    return this.#files;
  }

  /** As for a data file, whoever depends on the content also stamps the files after the first. */
  override get stamp(): bigint {
    const [file] = this.#files;
    return file.isDevice ? super.stamp : stampOf(this.format, file.descriptor.state, Buffer.of());
  }
}
