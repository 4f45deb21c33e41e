// Opens layers. Chains that share a pool share its cache, and the read-only layers that they have in common.

import { existsSync } from "node:fs";
import { SvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { probeFormat } from "../../format/probe.js";
import { EXTENSION, findExtension } from "../../format/qcow2/header.js";
import { isSameState } from "../host/descriptor.js";
import { HostFile } from "../host/file.js";
import { Qcow2Layer, readHead, readHeader } from "../qcow2/layer.js";
import { RawDisk } from "../raw-disk.js";
import { SliceCache } from "../slice-cache.js";
import { backingPath, confinedPath, realPathInside } from "./backing-name.js";
import { FlatLayer, type Layer } from "./layer.js";

export interface LayerOptions {
  /** Probed if undefined. */
  format?: string;
  /** The folder that a data file must be in. */
  confine?: string;
  /** In place of the data file that the image names. */
  dataFile?: string;
}

export function openDataFile(
  { file, header }: Pick<Qcow2Layer, "file" | "header">,
  confine: string | undefined,
  stated?: string,
): HostFile {
  const name = stated ?? decodeName(findExtension(header, EXTENSION.dataFile));
  if (!name) throw new SvdError("UNSUPPORTED", "the image does not name its external data file", { file: file.name });
  // QEMU looks only from the working directory; beside the image is where a user would look next.
  const isUsable = confine === undefined ? existsSync(name) : realPathInside(confine, name) !== undefined;
  const path = isUsable || stated !== undefined ? name : backingPath(file.name, name);
  const real = confine === undefined ? path : confinedPath(confine, path);
  if (!existsSync(real)) throw new SvdError("NOT_FOUND", `data file ${name} does not exist`, { file: file.name });
  return new HostFile(real, file.descriptor.access, { name: path });
}

export class LayerPool {
  readonly cache: SliceCache;
  readonly #users = new Map<Layer, number>();
  readonly #byFile = new Map<string, Layer>();

  constructor(cacheBytes?: number) {
    this.cache = new SliceCache(cacheBytes);
  }

  /** Takes over `file`, and closes it on failure. */
  async open(file: HostFile, options: LayerOptions = {}): Promise<Layer> {
    const known = this.#byFile.get(file.descriptor.state.id);
    if (known && this.#canShare(known, file, options.format)) {
      file.close();
      this.retain(known);
      return known;
    }
    try {
      const layer = await this.#read(file, options);
      this.#byFile.set(file.descriptor.state.id, layer);
      this.retain(layer);
      return layer;
    } catch (error) {
      file.close();
      throw error;
    }
  }

  retain(layer: Layer): void {
    this.#users.set(layer, this.users(layer) + 1);
  }

  /** How many chains hold a layer. */
  users(layer: Layer): number {
    return this.#users.get(layer) ?? 0;
  }

  async release(layers: Iterable<Layer>): Promise<void> {
    for (const layer of layers) {
      this.#users.set(layer, this.users(layer) - 1);
      if (this.users(layer) > 0) continue;
      this.#users.delete(layer);
      const id = layer.file?.descriptor.state.id;
      if (id !== undefined && this.#byFile.get(id) === layer) this.#byFile.delete(id);
      await layer.close();
    }
  }

  #canShare(known: Layer, file: HostFile, format: string | undefined): boolean {
    // A data file may be another one for this opener, or one that it is not allowed.
    if (known.files.length !== 1 || known.format !== (format ?? "qcow2")) return false;
    const { access, state } = known.files[0].descriptor;
    return access === "read" && file.descriptor.access === "read" && isSameState(state, file.descriptor.state);
  }

  async #read(file: HostFile, { format: stated, confine, dataFile }: LayerOptions): Promise<Layer> {
    const head = stated === "raw" ? undefined : await readHead(file);
    const format = stated ?? probeFormat(head as Buffer);
    if (format === "raw") return new FlatLayer(new RawDisk(file, { probed: stated === undefined }));
    if (format !== "qcow2") {
      throw new SvdError("UNSUPPORTED", `this needs qcow2 or raw, not the ${format} format`, { file: file.name });
    }
    const layer = new Qcow2Layer(file, await readHeader(file, head), this.cache);
    if (layer.geometry.hasDataFile) layer.dataFile = openDataFile(layer, confine, dataFile);
    return layer;
  }
}
