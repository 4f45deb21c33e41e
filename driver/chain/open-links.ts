// Follows backing names from a top down to its base. Names come from the headers alone, never from an index.

import { statSync } from "node:fs";
import { SvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import type { ImageDescription, Window } from "../../format/image-description.js";
import { isForeign } from "../../format/probe.js";
import { backingFormatOf, plainFormat } from "../../format/qcow2/header.js";
import { fileId } from "../host/descriptor.js";
import { shareEventLoop } from "../host/event-loop.js";
import { HostFile } from "../host/file.js";
import type { Access } from "../host/image-lock.js";
import { backingPath, confinedPath, explainMissing, isUrl, isWebUrl, splitMember } from "./backing-name.js";
import type { Layer } from "./layer.js";
import type { LayerPool } from "./layer-pool.js";

/** The format allows 65,535, but each layer may need one of the 65,530 memory maps that Linux gives a process. */
const MAX_DEPTH = 50_000;

/** A layer, and the path by which this chain reached it. */
export interface Link {
  readonly layer: Layer;
  readonly path: string;
  /** The packings and archives that the layer was taken out of, outermost first. */
  readonly wrappers?: readonly string[];
}

export interface LinkRequest {
  /** Probed if undefined. */
  format: string | undefined;
  /** Whether the user named it, and not another image. */
  isTop: boolean;
  /** What follows the # in `vm.ova#2`. */
  member?: string;
  window?: Window;
}

export interface LinkOptions {
  /** Probed if undefined. */
  format?: string;
  /** Take no locks. */
  forceShare?: boolean;
  /** Every file that an image names must be a regular file inside this folder. */
  confine?: string;
  /** Opens a name that is a URL, or refuses to. */
  openUrl?: (url: string, request: LinkRequest) => Promise<Link>;
  /** Takes over a file that is packed or of another format, or returns undefined. On failure it closes it. */
  openImport?: (file: HostFile, path: string, request: LinkRequest) => Promise<Link | undefined>;
  /** Open the top alone, whatever backing file it names. */
  topOnly?: boolean;
  /** What the user has put in place of what the images name. It is trusted no more than they are. */
  description?: ImageDescription;
}

export function checkDepth(depth: number, file: string): void {
  if (depth > MAX_DEPTH) throw new SvdError("LIMIT", `the chain has more than ${MAX_DEPTH} layers`, { file });
}

/** Tells the file that the link's path leads to from any other. Undefined if the path is not simply that of a file. */
export function fileIdOf({ layer, path, wrappers }: Link): string | undefined {
  return isUrl(path) || wrappers?.length ? undefined : layer.files[0]?.descriptor.state.id;
}

/** Refuses a layer that its name and format would not lead to again, or only by unpacking it at every start. */
export function checkCanBeBase({ layer, path, wrappers = [] }: Link): void {
  if (wrappers.every((wrapper) => wrapper === "tar" && isForeign(layer.format))) return;
  throw new SvdError(
    "UNSUPPORTED",
    `a ${layer.format} image inside ${wrappers.join(" and ")} cannot be a backing file`,
    {
      file: path,
      hint: "Convert it first.",
    },
  );
}

/** Opens a chain, base first. Only its top can be writable. The caller releases the layers to `pool`. */
export async function openLinks(
  path: string,
  writable: boolean,
  pool: LayerPool,
  options: LinkOptions,
): Promise<Link[]> {
  const { confine, forceShare, openUrl, openImport } = options;
  const reading: Access = forceShare ? "unlocked" : "read";
  const links: Link[] = [];
  const seen = new Set<string>();

  const openLink = async ({ path: at, format, window, dataFile }: ImageDescription): Promise<Link> => {
    const isTop = links.length === 0;
    const loop = (): SvdError => new SvdError("CORRUPT", `the backing chain loops back to ${at}`, { file: path });
    if (isUrl(at) && openUrl) {
      if (seen.has(at)) throw loop();
      seen.add(at);
      return openUrl(at, { format, isTop, window });
    }
    const [name, member] = splitMember(at);
    let file: HostFile;
    try {
      const real = isTop || confine === undefined ? name : confinedPath(confine, name);
      file = new HostFile(real, isTop && writable ? "write" : reading, { name });
    } catch (error) {
      // The writer in the way may be ourselves.
      const locked = error instanceof SvdError && error.code === "LOCKED";
      throw locked && seen.has(fileId(statSync(name, { bigint: true }))) ? loop() : error;
    }
    const { id } = file.descriptor.state;
    if (seen.has(id)) {
      file.close();
      throw loop();
    }
    seen.add(id);
    const imported = await openImport?.(file, at, { format, isTop, member, window });
    return imported ?? { layer: await pool.open(file, { format, confine, dataFile }), path: at };
  };

  try {
    let { description } = options;
    let link = await openLink({ ...description, path, format: options.format });
    links.push(link);
    for (; description?.backing && !options.topOnly; description = description.backing) {
      if (link.layer.format !== "qcow2") {
        throw new SvdError("INVALID_ARGUMENT", "only a qcow2 image can be given a backing file", { file: link.path });
      }
      link = await openLink(description.backing);
      links.push(link);
    }
    if (description?.backing === null) return links.reverse();
    while (link.layer.format === "qcow2" && link.layer.header.backingName && !options.topOnly) {
      checkDepth(links.length + 1, path);
      if (links.length % 8 === 0) await shareEventLoop();
      const name = decodeName(link.layer.header.backingName);
      const format = plainFormat(backingFormatOf(link.layer.header));
      const next = backingPath(link.path, name);
      if (isUrl(link.path) && !isWebUrl(next)) {
        throw new SvdError("DENIED", `a remote image cannot have the backing file ${name}`, { file: link.path });
      }
      try {
        link = await openLink({ path: next, format });
      } catch (error) {
        const hint = `If it has moved: svd rebase -u -b NEW_PATH -F ${format ?? "qcow2"} ${link.path}`;
        throw explainMissing(error, name, next, { file: link.path, hint });
      }
      links.push(link);
      checkCanBeBase(link);
    }
    return links.reverse();
  } catch (error) {
    await pool.release(links.map((link) => link.layer));
    throw error;
  }
}
