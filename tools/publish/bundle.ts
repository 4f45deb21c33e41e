// The files of a saved container image, in a folder or a tar archive. An archive is read in place: nothing
// is ever unpacked under a name that it chose.
import { createReadStream, createWriteStream } from "node:fs";
import { type FileHandle, open, realpath, stat } from "node:fs/promises";
import { join, posix, sep } from "node:path";
import { pipeline } from "node:stream/promises";
import type { Range } from "../../driver/disk.js";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";
import { leadsDisks } from "../import/archive.js";
import { ByteReader, type Bytes, compressionOf, decompress } from "./byte-stream.js";
import { cutShort, isTarHeader, readTar, TAR_BLOCK, type TarInput } from "./tar.js";
import { limitBytes, type Workspace } from "./workspace.js";

const MOST_MEMBERS = 100_000;
const MOST_LINK_HOPS = 8;

/** The content of a file, if there is one. */
export type Bundle = (name: string) => Promise<Bytes | undefined>;

async function readAt(file: FileHandle, position: number, length: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, position);
  return buffer.subarray(0, bytesRead);
}

async function readHead(path: string): Promise<Buffer> {
  const file = await open(path);
  return readAt(file, 0, TAR_BLOCK).finally(() => file.close());
}

/** Whether `path` is a folder or an archive of a container, rather than a disk or an archive of disks. */
export async function isBundle(path: string): Promise<boolean> {
  const status = await stat(path).catch(() => undefined);
  if (!status?.isFile()) return status?.isDirectory() ?? false;
  const content = new ByteReader(decompress(createReadStream(path)));
  const head = await content
    .read(TAR_BLOCK)
    .catch((error) => Promise.reject(toSvdError(error, path)))
    .finally(() => content.close());
  return isTarHeader(head) && !leadsDisks(head.toString("latin1").split("\0", 1)[0]);
}

async function* readRange(path: string, { offset, length }: Range): Bytes {
  if (length > 0) yield* createReadStream(path, { start: offset, end: offset + length - 1, highWaterMark: MiB });
}

async function folderBundle(folder: string): Promise<Bundle> {
  const root = join(await realpath(folder), sep);
  return async (name) => {
    const path = await realpath(join(root, name)).catch((error) => {
      if (errnoOf(error) !== "ENOENT") throw error;
    });
    if (path === undefined) return undefined;
    if (!path.startsWith(root)) throw new SvdError("DENIED", `'${name}' leads out of the image's folder`);
    const status = await stat(path);
    return status.isFile() ? readRange(path, { offset: 0, length: status.size }) : undefined;
  };
}

async function archiveBundle(path: string): Promise<Bundle> {
  const normal = (name: string): string => posix.resolve("/", name);
  // A range, or the member that a link points at: `docker save` links a layer that occurs twice.
  const members = new Map<string, Range | string>();
  const file = await open(path);
  try {
    const { size } = await file.stat();
    const input: TarInput & { position: number } = {
      position: 0,
      async read(length: number) {
        const bytes = await readAt(file, this.position, length);
        this.position += bytes.length;
        return bytes;
      },
      async skip(length: number) {
        this.position += length;
      },
    };
    for await (const { kind, path: name, linkPath, sizeBytes } of readTar(input)) {
      if (members.size >= MOST_MEMBERS) throw new SvdError("LIMIT", `the archive has over ${MOST_MEMBERS} files`);
      if (input.position + sizeBytes > size) throw cutShort();
      if (kind === "file") members.set(normal(name), { offset: input.position, length: sizeBytes });
      if (kind === "hardlink") members.set(normal(name), normal(linkPath));
      if (kind === "symlink") members.set(normal(name), posix.resolve(normal(name), "..", linkPath));
    }
  } finally {
    await file.close();
  }
  return async (name) => {
    let member = members.get(normal(name));
    for (let hops = 0; typeof member === "string" && hops < MOST_LINK_HOPS; hops++) member = members.get(member);
    return typeof member === "object" ? readRange(path, member) : undefined;
  };
}

export async function openBundle(path: string, workspace: Workspace, signal?: AbortSignal): Promise<Bundle> {
  if ((await stat(path)).isDirectory()) return folderBundle(path);
  if (!compressionOf(await readHead(path))) return archiveBundle(path);
  const unpacked = workspace.path("archive.tar");
  await pipeline(limitBytes(decompress(createReadStream(path)), signal), createWriteStream(unpacked));
  return archiveBundle(unpacked);
}
