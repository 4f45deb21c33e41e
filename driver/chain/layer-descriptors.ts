// The descriptor of each layer's data, in one array. Reaching it through the layer takes four objects, and in a deep
// chain none of them is in the processor's cache: that was a tenth of the time of a 4 KiB random read.
import { Descriptor } from "../host/descriptor.js";
import type { Layer } from "./layer.js";

export class LayerDescriptors {
  readonly #layers: readonly Layer[];
  readonly #fds: Int32Array;
  #closings = -1;

  constructor(layers: readonly Layer[]) {
    this.#layers = layers;
    this.#fds = new Int32Array(layers.length);
  }

  /** As `HostFile.prepareQuickReads`. */
  at(position: number): number {
    if (this.#closings !== Descriptor.closings) {
      this.#closings = Descriptor.closings;
      this.#fds.fill(-1);
    }
    if (this.#fds[position] < 0) {
      const layer = this.#layers[position];
      this.#fds[position] = (layer.format === "qcow2" ? layer.dataFile : layer.file)?.prepareQuickReads() ?? -1;
    }
    return this.#fds[position];
  }
}
