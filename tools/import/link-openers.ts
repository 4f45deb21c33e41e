// What a chain opens beside local qcow2 and raw files. Every command loads this, so it loads the rest only on need.
import { isWebUrl } from "../../driver/chain/backing-name.js";
import { FlatLayer } from "../../driver/chain/layer.js";
import type { LayerPool } from "../../driver/chain/layer-pool.js";
import type { Link, LinkOptions, LinkRequest } from "../../driver/chain/open-links.js";
import type { Disk } from "../../driver/disk.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { isNbdUri } from "../../format/nbd/uri.js";
import { isForeign, PROBE_BYTES, probeFormat } from "../../format/probe.js";
import type { DownloadOptions, ImportOptions } from "./options.js";
import { mayNeedImport } from "./suspect.js";

interface OpenerOptions extends DownloadOptions, JobOptions, Pick<ImportOptions, "confine" | "followUrls" | "topOnly"> {
  openRemote?: (name: string, trust: { followUrls?: boolean }) => Promise<Disk>;
}

const importing = (): Promise<typeof import("./open-import.js")> => import("./open-import.js");

export async function connect(uri: string, readOnly: boolean): Promise<Disk> {
  return (await import("../../driver/nbd/client.js")).connectNbd(uri, { readOnly });
}

function flatLink(disk: Disk, path: string, pool: LayerPool): Link {
  const layer = new FlatLayer(disk, path);
  pool.retain(layer);
  return { layer, path };
}

/** What an export begins with may be a guest's doing, so it is only remarked on. */
async function openExport(uri: string, options: ImportOptions): Promise<Link> {
  const { format, isTop, window, asQemu, onNotice, pool } = options;
  const disk = await connect(uri, true);
  const head = Buffer.alloc(format === undefined && isTop ? Math.min(PROBE_BYTES, disk.size) : 0);
  // If it cannot be read, whoever needs it will say so.
  if (head.length > 0) await disk.read(0, head).catch(() => head.fill(0));
  const found = probeFormat(head);
  if (window || (format ?? (asQemu ? found : "raw")) !== "raw") {
    return (await importing()).importExport(disk, uri, options);
  }
  if (found !== "raw") {
    const way = found === "qcow2" || isForeign(found) ? `-f ${found}` : "-f and the format of the disk in it";
    onNotice?.(`${uri}: begins as a ${found} file does, but is read as raw; state ${way} to open it, or -f raw`);
  }
  return flatLink(disk, uri, pool);
}

/** For the chain whose top is `path`. */
export function linkOpeners(
  path: string,
  pool: LayerPool,
  options: OpenerOptions,
): Pick<LinkOptions, "openUrl" | "openImport"> {
  const { confine, followUrls, sha256, unpackLimit, inOrder, asQemu, signal, onProgress, onNotice } = options;
  const common = { pool, confine, followUrls, unpackLimit, asQemu, signal, onProgress, onNotice };
  const optionsFor = (request: LinkRequest): ImportOptions => ({
    ...common,
    ...request,
    ...(request.isTop && { sha256, inOrder, topOnly: options.topOnly }),
  });
  return {
    async openUrl(url, request) {
      const inRepository = url.startsWith("svd-repo:");
      const refuse = (reason: string): never => {
        throw new SvdError("UNSUPPORTED", reason, { file: url });
      };
      if (!inRepository && !isNbdUri(url) && !isWebUrl(url)) {
        refuse("this kind of name is not supported, only files, NBD URIs and http(s) URLs");
      }
      if (url !== path && !followUrls && (!inRepository || confine !== undefined)) {
        throw new SvdError("DENIED", `the backing name is a URL: ${url}`, {
          file: path,
          hint: "If you trust the image, pass --follow-urls.",
        });
      }
      if (isWebUrl(url)) return (await importing()).importUrl(url, optionsFor(request));
      if (request.isTop && sha256 !== undefined) refuse("only a file or a download has a SHA-256 to check");
      if (!inRepository) return openExport(url, optionsFor(request));
      if (request.window || (request.format ?? "raw") !== "raw")
        refuse("a disk in a repository can only be read as raw");
      const open = options.openRemote ?? (await import("../repository-disk/open.js")).openRepositoryBacking;
      return flatLink(await open(url, { followUrls: followUrls || url === path }), url, pool);
    },
    async openImport(file, at, request) {
      const layerOptions = optionsFor(request);
      const isNeeded = await mayNeedImport(file, layerOptions).catch((error: unknown) => {
        file.close();
        throw error;
      });
      return isNeeded ? (await importing()).importFile(file, at, layerOptions) : undefined;
    },
  };
}
