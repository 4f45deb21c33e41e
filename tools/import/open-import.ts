// Opens a layer that is more than a local qcow2 or raw file: takes off its packing and its archive, and reads the rest.
import { readdirSync } from "node:fs";
import { backingPath, confinedPath, isWebUrl, unlessUnreachable } from "../../driver/chain/backing-name.js";
import { FlatLayer, type Layer } from "../../driver/chain/layer.js";
import type { Link } from "../../driver/chain/open-links.js";
import type { Disk } from "../../driver/disk.js";
import type { Located } from "../../driver/foreign/image.js";
import { ForeignLayer } from "../../driver/foreign/layer.js";
import { openForeignDisk } from "../../driver/foreign/open.js";
import { isFixedVhd } from "../../driver/foreign/vhd.js";
import { DerivedFile, FilePart } from "../../driver/host/derived-file.js";
import { DiskFile } from "../../driver/host/disk-file.js";
import { HostFile } from "../../driver/host/file.js";
import { readHead, readHeader } from "../../driver/qcow2/layer.js";
import { RawDisk } from "../../driver/raw-disk.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type { Window } from "../../format/image-description.js";
import { isForeign, isPacking, probeFormat } from "../../format/probe.js";
import { INCOMPATIBLE } from "../../format/qcow2/header.js";
import { LARGEST_DESCRIPTOR } from "../../format/vmdk/descriptor.js";
import { checked, parseSha256 } from "./checksum.js";
import type { ImportOptions } from "./options.js";
import { readThrough } from "./spool.js";
import { TELLING_NAME } from "./suspect.js";

/** As in a gzipped disk in a gzipped OVA. An archive can hold itself. */
const MOST_WRAPPERS = 4;
const PACKED_NAME = /\.(xz|gz|zstd?|bz2)$/i;

function onHost(file: HostFile, confine: string | undefined): Located {
  const pathOf = (name: string): string => backingPath(file.name, `file:${name}`);
  return {
    file,
    async open(name) {
      const path = pathOf(name);
      try {
        const real = confine === undefined ? path : confinedPath(confine, path);
        return onHost(new HostFile(real, file.descriptor.access, { name: path }), confine);
      } catch (error) {
        if (toSvdError(error).code === "NOT_FOUND") return undefined;
        throw error;
      }
    },
    list: (folder) => unlessUnreachable(() => readdirSync(pathOf(folder))) ?? [],
  };
}

/** Comments can push all that marks a descriptor out of its first sector. */
async function isLongDescriptor(file: HostFile): Promise<boolean> {
  if (file.size > LARGEST_DESCRIPTOR) return false;
  const text = (await file.readExactly(0, file.size, "the file")).toString("latin1");
  return /^[ \t]*(rw|rdonly)\s+\d+\s+\w+\s+"/im.test(text.replaceAll("\0", ""));
}

/** Programs ask qemu-img what an upload is, and act on the answer. To it, what is packed is raw. */
function probeAsQemu(head: Buffer): string {
  const found = probeFormat(head);
  return isPacking(found) || ["tar", "zip", "7z"].includes(found) ? "raw" : found;
}

function windowOn(file: HostFile, { offset, size = file.size - offset }: Window): HostFile {
  if (size >= 0 && offset + size <= file.size) return new FilePart(file.name, file, offset, size, () => file.close());
  throw new SvdError("INVALID_ARGUMENT", `the offset and size reach past the end, at ${file.size}`);
}

/** A format, a packing or "tar". `name` counts only where the bytes cannot tell. */
async function identify(file: HostFile, name: string, options: ImportOptions): Promise<string> {
  const { format, member, onNotice } = options;
  if (format === "raw" && member === undefined) return format;
  if (options.asQemu) return format ?? probeAsQemu(await readHead(file));
  // The start of a fixed VHD is the guest's, and may look like anything.
  const saysVhd = format === "vpc" || (format === undefined && /\.(vhd|vpc)$/i.test(name));
  if (saysVhd && (await isFixedVhd(file))) return "vpc";
  const found = probeFormat(await readHead(file));
  if (isPacking(found) || found === "tar") return found;
  if (format !== undefined || found !== "raw") return format ?? found;
  if (/\.vmdk$/i.test(name) && TELLING_NAME.test(name) && (await isLongDescriptor(file))) return "vmdk";
  const asRaw = "and is taken as raw; -f raw says so";
  if (TELLING_NAME.test(name)) {
    const reason = "is not what its name says, or is damaged";
    // A browser may have unpacked it, and kept the name.
    if (file.writable || PACKED_NAME.test(name)) onNotice?.(`${file.name}: ${reason}, ${asRaw}`);
    else throw new SvdError("CORRUPT", reason, { hint: "If it is a raw disk, state -f raw." });
  } else if (!file.isDevice && (await isFixedVhd(file))) {
    onNotice?.(`${file.name}: ends as a fixed VHD does, which -f vpc reads, ${asRaw}`);
  }
  return found;
}

function checkReadable(format: string, file: HostFile): void {
  const isOurs = format === "raw" || format === "qcow2";
  if (!isOurs && !isForeign(format) && !isPacking(format) && format !== "tar") {
    const way = format === "zip" || format === "7z" ? "Unpack it" : "Convert it with qemu-img";
    const hint = `${way}, or state -f raw to take its bytes as they are.`;
    throw new SvdError("UNSUPPORTED", `the ${format} format is not supported`, { hint });
  }
  if (isOurs || !file.writable) return;
  const way = isForeign(format)
    ? `Put an overlay on it (svd snapshot ${file.name} top.qcow2), or convert it`
    : "Convert it";
  throw new SvdError("READ_ONLY", `the ${format} format can only be read`, { hint: `${way}.` });
}

/** The qcow2 driver looks for a data file, and for the backing file of an archive's member, among this host's. */
async function checkStandsAlone(file: HostFile, isInArchive: boolean): Promise<void> {
  const { header } = await readHeader(file);
  if (!(header.incompatible & INCOMPATIBLE.dataFile) && !(isInArchive && header.backingName)) return;
  throw new SvdError("UNSUPPORTED", "it needs another file, which cannot be followed from here", {
    hint: "Download and unpack them first.",
  });
}

/** Takes over the file, and closes it on failure. */
async function importFrom(source: Located, path: string, request: ImportOptions): Promise<Link> {
  const { pool, confine } = request;
  const wrappers: string[] = [];
  let [located, options] = [source, request];
  let name = isWebUrl(path) ? new URL(path).pathname : source.file.name;
  let format: string;
  try {
    if (options.window) located = { ...located, file: windowOn(located.file, options.window) };
    for (; ; wrappers.push(format)) {
      format = await identify(located.file, name, options);
      checkReadable(format, located.file);
      if (!isPacking(format) && format !== "tar") break;
      if (wrappers.length === MOST_WRAPPERS)
        throw new SvdError("LIMIT", `it is packed more than ${MOST_WRAPPERS} times`);
      if (isPacking(format)) {
        if (!options.isTop) throw new SvdError("UNSUPPORTED", `a backing file cannot be packed with ${format}`);
        name = name.replace(PACKED_NAME, "");
        const inOrder = options.inOrder && options.format === undefined && !TELLING_NAME.test(name);
        const { openUnpacked } = await import("./unpacked.js");
        located = { ...located, file: await openUnpacked(located.file, format, { ...options, inOrder }) };
      } else {
        located = await (await import("./archive.js")).openMember(located.file, options.member);
        [name, options] = [located.file.name, { ...options, member: undefined }];
      }
    }
    if (options.member !== undefined)
      throw new SvdError("INVALID_ARGUMENT", `is no archive, and has no #${options.member}`);
    if (format === "qcow2" && located.file instanceof DerivedFile) {
      await checkStandsAlone(located.file, wrappers.includes("tar"));
    }
  } catch (error) {
    located.file.close();
    throw toSvdError(error, located.file.name);
  }
  const { file } = located;
  if (format === "qcow2") return { layer: await pool.open(file, { format, confine }), path, wrappers };
  const layer: Layer = isForeign(format)
    ? new ForeignLayer(await openForeignDisk(located, format, options.topOnly))
    : new FlatLayer(new RawDisk(file, { probed: options.format === undefined }));
  pool.retain(layer);
  return { layer, path, wrappers };
}

/** Takes over the file, and closes it on failure. */
export async function importFile(file: HostFile, path: string, options: ImportOptions): Promise<Link> {
  try {
    if (options.sha256 !== undefined) {
      for await (const _ of checked(readThrough(file, options), parseSha256(options.sha256), file.name));
    }
  } catch (error) {
    file.close();
    throw error;
  }
  return importFrom(onHost(file, options.confine), path, options);
}

export async function importUrl(url: string, options: ImportOptions): Promise<Link> {
  const sha256 = options.sha256 === undefined ? undefined : parseSha256(options.sha256);
  const [, address, fragment] = /^([^#]*)#?(.*)$/s.exec(url) as string[];
  const member = unlessUnreachable(() => decodeURIComponent(fragment)) ?? fragment;
  const located = await (await import("./web.js")).openOnWeb(address, { ...options, sha256 });
  return importFrom(located, url, { ...options, member: member || undefined });
}

/** An export that holds an image file. Takes over the disk, and closes it on failure. */
export function importExport(disk: Disk, uri: string, options: ImportOptions): Promise<Link> {
  const open = (name: string): Promise<never> =>
    Promise.reject(new SvdError("DENIED", `it names another file, which an export cannot: ${name}`, { file: uri }));
  return importFrom({ file: new DiskFile(uri, disk), open, list: () => [] }, uri, options);
}
