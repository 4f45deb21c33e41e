// An image on a web server: read by ranges where it has them, and otherwise downloaded first.
import { backingPath } from "../../driver/chain/backing-name.js";
import type { Located } from "../../driver/foreign/image.js";
import type { HostFile } from "../../driver/host/file.js";
import { RangeFile } from "../../driver/http/range-file.js";
import { HttpResource } from "../../driver/http/resource.js";
import { readHead } from "../../driver/qcow2/layer.js";
import { SvdError } from "../../format/error.js";
import { isZero } from "../../format/units.js";
import { checked } from "./checksum.js";
import type { ImportOptions } from "./options.js";
import { spool } from "./spool.js";
import { checkGrowth } from "./unpacked.js";

async function* download(resource: HttpResource, options: ImportOptions): AsyncGenerator<Buffer> {
  const { size } = resource;
  let [done, dataBytes] = [0, 0];
  for await (const piece of resource.read()) {
    done += piece.length;
    if (size !== undefined) options.onProgress?.({ done, total: size });
    else {
      // Zeroes take no room, so a full disk would never end them.
      if (!isZero(piece)) dataBytes += piece.length;
      checkGrowth(done, dataBytes, false, options);
    }
    yield piece;
  }
  if (options.sha256 === undefined) await resource.checkUnchanged();
}

async function openFile(url: string, options: ImportOptions): Promise<HostFile> {
  const { sha256, format, onNotice } = options;
  const resource = await HttpResource.open(url, options);
  const { name } = resource;
  // A checksum must hold before a byte is used, and for the very bytes that are used.
  const file =
    resource.hasRanges && sha256 === undefined
      ? new RangeFile(resource)
      : await spool(
          name,
          sha256 ? checked(download(resource, options), sha256, name) : download(resource, options),
        ).finally(() => resource.close());
  try {
    if (resource.isWebPage && format !== "raw" && file.size > 0 && /^\W*</.test(`${await readHead(file)}`)) {
      throw new SvdError("INVALID_ARGUMENT", "the server sent a web page, not a disk", { file: name });
    }
  } catch (error) {
    file.close();
    throw error;
  }
  if (file instanceof RangeFile && !resource.showsChanges) {
    onNotice?.(`${name}: the server gives no ETag or date, so a change to the file would go unseen; --sha256 is safe`);
  }
  return file;
}

export async function openOnWeb(url: string, options: ImportOptions): Promise<Located> {
  const file = await openFile(url, options);
  return {
    file,
    async open(name) {
      if (!options.followUrls) {
        throw new SvdError("DENIED", `it names another file on the server: ${name}`, {
          file: file.name,
          hint: "If you trust the image, pass --follow-urls.",
        });
      }
      const next = backingPath(url, name.startsWith("/") ? name : `./${name}`);
      return openOnWeb(next, { ...options, sha256: undefined }).catch((error: unknown) => {
        if (error instanceof SvdError && error.code === "NOT_FOUND") return undefined;
        throw error;
      });
    },
    list: () => [],
  };
}
