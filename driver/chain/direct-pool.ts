import { DirectIo } from "../host/direct-io.js";
import type { HostFile } from "../host/file.js";
import type { Layer } from "./layer.js";
import { type LayerOptions, LayerPool } from "./layer-pool.js";

/** Opens layers for direct I/O. A file that cannot have it keeps the page cache, and the first such gets a notice. */
export class DirectPool extends LayerPool {
  #onRefusal: ((message: string) => void) | undefined;

  constructor(cacheBytes: number | undefined, onNotice?: (message: string) => void) {
    super(cacheBytes);
    this.#onRefusal = onNotice;
  }

  override async open(file: HostFile, options?: LayerOptions): Promise<Layer> {
    // Before the header is read: on shared storage, a cached one may be out of date.
    this.#bypassCache(file);
    const layer = await super.open(file, options);
    for (const each of layer.files) this.#bypassCache(each);
    return layer;
  }

  #bypassCache(file: HostFile): void {
    if (file.direct) return;
    if (file.descriptor.bypassCache()) {
      file.direct = new DirectIo(file.descriptor.fd, file);
      return;
    }
    this.#onRefusal?.(`${file.name}: direct I/O is not to be had here, so the page cache is used`);
    this.#onRefusal = undefined;
  }
}
