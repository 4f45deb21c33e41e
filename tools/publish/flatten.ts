// A container image as one ext4 file system. The same image always gives the same bytes.

import { HostFile } from "../../driver/host/file.js";
import type { JobOptions } from "../../driver/job.js";
import { RawDisk } from "../../driver/raw-disk.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { alignUp, GiB, MiB, TiB } from "../../format/units.js";
import { openBundle } from "./bundle.js";
import { ByteReader } from "./byte-stream.js";
import { findLayers, type ImageChoice, type Layer } from "./container.js";
import { DebugfsScript } from "./debugfs-script.js";
import { BLOCK_BYTES, BYTES_PER_INODE, buildExt4 } from "./e2fsprogs.js";
import { applyLayer, newDirectory, type SpooledEntry } from "./file-tree.js";
import { cutShort, displayName, readTar, type TarEntry } from "./tar.js";
import { checkUnpackedSize, limitBytes, type Workspace } from "./workspace.js";

const MOST_ENTRIES = 2_000_000;
/** Coarse, so that related images usually come out the same size. Empty space costs next to nothing. */
const SIZE_STEP = 8 * GiB;
const [SMALLEST_SIZE, LARGEST_SIZE] = [128 * MiB, 4 * TiB];
/** Those that ext4 has a place for. */
const XATTR_NAMES = /^(?:(?:user|trusted|security)\..|system\.posix_acl_(?:access|default)$)/;
/** All of a file's attributes go into one block, with a header for it and one for each. */
const XATTR_ROOM = BLOCK_BYTES - 36;

export interface FlattenOptions extends ImageChoice, JobOptions {
  /** The size of the file system, in bytes. By default, at least twice what the layers hold. */
  size?: number;
}

/** Reads layers into the workspace. */
class Unpacker {
  entries = 0;
  contentBytes = 0;
  readonly droppedXattrs = new Set<string>();

  constructor(
    private readonly workspace: Workspace,
    private readonly signal: AbortSignal | undefined,
  ) {}

  async unpack(layer: Layer): Promise<SpooledEntry[]> {
    const reader = new ByteReader(limitBytes(await layer.open(), this.signal));
    const entries: SpooledEntry[] = [];
    try {
      for await (const entry of readTar(reader)) {
        if (++this.entries > MOST_ENTRIES) throw new SvdError("LIMIT", `the image has over ${MOST_ENTRIES} entries`);
        this.contentBytes += alignUp(entry.sizeBytes, BLOCK_BYTES);
        checkUnpackedSize(this.contentBytes);
        const end = reader.position + entry.sizeBytes;
        const spooled = entry.kind === "file" ? await this.workspace.spool(reader.take(entry.sizeBytes)) : "";
        if (reader.position < end) throw cutShort();
        entries.push({ ...entry, spooled, xattrs: await this.#spoolXattrs(entry) });
      }
      // The digest is checked at the very end.
      await reader.skip(Number.POSITIVE_INFINITY);
      return entries;
    } finally {
      await reader.close();
    }
  }

  async #spoolXattrs({ path, xattrs }: TarEntry): Promise<Map<string, string>> {
    const spooled = new Map<string, string>();
    let sizeBytes = 0;
    for (const [name, value] of xattrs) {
      if (!XATTR_NAMES.test(name)) {
        this.droppedXattrs.add(name);
        continue;
      }
      sizeBytes += 16 + alignUp(name.length, 4) + alignUp(value.length, 4);
      if (sizeBytes > XATTR_ROOM || name.length > 255) {
        throw new SvdError("LIMIT", `the extended attributes of ${displayName(path)} are too large for ext4`);
      }
      spooled.set(name, await this.workspace.spool(Buffer.from(value, "latin1")));
    }
    return spooled;
  }
}

async function flatten(source: string, workspace: Workspace, options: FlattenOptions): Promise<string> {
  const { size, signal, onNotice, onProgress } = options;
  if (size !== undefined && !(size >= SMALLEST_SIZE && size <= LARGEST_SIZE && size % BLOCK_BYTES === 0)) {
    throw new SvdError("INVALID_ARGUMENT", "the size must be a multiple of 4 KiB, from 128 MiB to 4 TiB");
  }
  const layers = await findLayers(await openBundle(source, workspace, signal), options);
  const root = newDirectory();
  root.children.set("lost+found", newDirectory(0o700));
  const script = new DebugfsScript(root);
  const unpacker = new Unpacker(workspace, signal);
  for (const [done, layer] of layers.entries()) {
    onProgress?.({ done, total: layers.length + 1 });
    try {
      applyLayer(root, await unpacker.unpack(layer));
      // e2fsck wants it, whatever a layer has done to it.
      if (root.children.get("lost+found")?.kind !== "directory") root.children.set("lost+found", newDirectory(0o700));
      script.catchUp();
    } catch (thrown) {
      const { code, message, hint } = toSvdError(thrown);
      throw new SvdError(code, `layer ${layer.name}: ${message}`, { hint });
    }
  }
  const [dropped] = unpacker.droppedXattrs;
  if (dropped) onNotice?.(`left out extended attributes that Linux does not have, such as ${displayName(dropped)}`);

  const neededBytes = Math.max(unpacker.contentBytes, (unpacker.entries + 1) * BYTES_PER_INODE);
  onProgress?.({ done: layers.length, total: layers.length + 1 });
  const { path, free } = await buildExt4(
    workspace,
    size ?? alignUp(2 * neededBytes, SIZE_STEP),
    script.commands,
    signal,
  );
  // What a layer deleted must not be published.
  const disk = new RawDisk(new HostFile(path, "write"));
  try {
    for (const { offset, length } of free) await disk.zero(offset, length);
  } finally {
    disk.file.close();
  }
  return path;
}

/** Returns the path of a raw image in the workspace. @internal */
export function flattenContainer(source: string, workspace: Workspace, options: FlattenOptions = {}): Promise<string> {
  return flatten(source, workspace, options).catch((error) => Promise.reject(toSvdError(error, source)));
}
