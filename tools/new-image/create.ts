import { storedBackingName } from "../../driver/chain/backing-name.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { openBacking, type TrustOptions } from "../open/open.js";
import { makeImage } from "./make-image.js";
import { type ImageFormat, type ImageOptions, parseFormat } from "./options.js";

export interface CreateOptions extends TrustOptions, JobOptions {
  /** As with qemu-img, the default is raw; but with `backing`, it is qcow2. */
  format?: ImageFormat;
  /** In bytes, rounded up to a whole sector. Default: the backing file's. */
  size?: number;
  /** Stored as given. A relative name starts from the new image's folder. */
  backing?: string;
  /** Probed, and then stored, if not stated. */
  backingFormat?: ImageFormat;
  /** Do not open the backing file. This needs `size`, and writes no index. */
  unsafe?: boolean;
  options?: ImageOptions;
}

export interface Created {
  format: ImageFormat;
  size: number;
  backingFormat: ImageFormat | undefined;
}

/** Makes an empty image, or an overlay with an index. An existing file is replaced, unless it is in use. */
export async function create(path: string, request: CreateOptions = {}): Promise<Created> {
  const format = parseFormat(request.format) ?? (request.backing ? "qcow2" : "raw");
  // Most often a shell variable that is not set, and a blank disk would replace the overlay.
  if (request.backing === "")
    throw new SvdError("INVALID_ARGUMENT", "the backing file's name is empty", { file: path });
  const name = request.backing && storedBackingName(request.backing);
  if (request.backingFormat && !name) {
    throw new SvdError("INVALID_ARGUMENT", "a backing format needs a backing file", { file: path });
  }
  const chain =
    name && !request.unsafe ? await openBacking(path, name, { ...request, format: request.backingFormat }) : undefined;
  try {
    const size = request.size ?? chain?.size;
    if (size === undefined) throw new SvdError("INVALID_ARGUMENT", "the image needs a size", { file: path });
    const backingFormat = request.backingFormat ?? chain?.top.format;
    await makeImage(path, {
      ...request,
      format,
      size,
      backing: name ? { name, format: backingFormat, chain } : undefined,
    });
    return { format, size, backingFormat };
  } finally {
    await chain?.close();
  }
}
