// Follows backing names from a top down to its base. Names come from the headers alone, never from an index.

import { statSync } from "node:fs";
import { SvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { backingFormatOf, plainFormat } from "../../format/qcow2/header.js";
import type { Disk } from "../disk.js";
import { fileId } from "../host/descriptor.js";
import { shareEventLoop } from "../host/event-loop.js";
import { HostFile } from "../host/file.js";
import type { Access } from "../host/image-lock.js";
import { backingPath, confinedPath, explainMissing, isUrl } from "./backing-name.js";
import { FlatLayer, type Layer } from "./layer.js";
import type { LayerPool } from "./layer-pool.js";

/** The format allows 65,535, but each layer may need one of the 65,530 memory maps that Linux gives a process. */
const MAX_DEPTH = 50_000;

/** A layer, and the path by which this chain reached it. */
export interface Link {
  readonly layer: Layer;
  readonly path: string;
}

export interface LinkOptions {
  /** Probed if undefined. */
  format?: string;
  /** Take no locks. */
  forceShare?: boolean;
  /** Every file that an image names must be a regular file inside this folder. */
  confine?: string;
  /** Opens a backing name that is a URL, or refuses to. */
  openRemote?: (url: string) => Promise<Disk>;
  /** Open the top alone, whatever backing file it names. */
  topOnly?: boolean;
}

export function checkDepth(depth: number, file: string): void {
  if (depth > MAX_DEPTH) throw new SvdError("LIMIT", `the chain has more than ${MAX_DEPTH} layers`, { file });
}

/** Opens a chain, base first. Only its top can be writable. The caller releases the layers to `pool`. */
export async function openLinks(
  path: string,
  writable: boolean,
  pool: LayerPool,
  options: LinkOptions,
): Promise<Link[]> {
  const { confine, forceShare, openRemote } = options;
  const reading: Access = forceShare ? "unlocked" : "read";
  const links: Link[] = [];
  const seen = new Set<string>();

  const openLayer = async (at: string, format: string | undefined): Promise<Layer> => {
    if (isUrl(at) && openRemote) {
      if (format === "qcow2") throw new SvdError("UNSUPPORTED", "a URL can only be read as raw", { file: at });
      const layer = new FlatLayer(await openRemote(at), at);
      pool.retain(layer);
      return layer;
    }
    const isTop = links.length === 0;
    const loop = (): SvdError => new SvdError("CORRUPT", `the backing chain loops back to ${at}`, { file: path });
    let file: HostFile;
    try {
      const real = isTop || confine === undefined ? at : confinedPath(confine, at);
      file = new HostFile(real, isTop && writable ? "write" : reading, { name: at });
    } catch (error) {
      // The writer in the way may be ourselves.
      const locked = error instanceof SvdError && error.code === "LOCKED";
      throw locked && seen.has(fileId(statSync(at, { bigint: true }))) ? loop() : error;
    }
    const { id } = file.descriptor.state;
    if (seen.has(id)) {
      file.close();
      throw loop();
    }
    seen.add(id);
    return pool.open(file, { format, confine });
  };

  try {
    let link: Link = { layer: await openLayer(path, options.format), path };
    links.push(link);
    while (link.layer.format === "qcow2" && link.layer.header.backingName && !options.topOnly) {
      checkDepth(links.length + 1, path);
      if (links.length % 8 === 0) await shareEventLoop();
      const name = decodeName(link.layer.header.backingName);
      const format = plainFormat(backingFormatOf(link.layer.header));
      const next = backingPath(link.path, name);
      try {
        link = { layer: await openLayer(next, format), path: next };
      } catch (error) {
        const hint = `If it has moved: svd rebase -u -b NEW_PATH -F ${format ?? "qcow2"} ${link.path}`;
        throw explainMissing(error, name, next, { file: link.path, hint });
      }
      links.push(link);
    }
    return links.reverse();
  } catch (error) {
    await pool.release(links.map((link) => link.layer));
    throw error;
  }
}
