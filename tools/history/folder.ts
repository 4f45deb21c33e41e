// What a disk's folder says of its past. Only headers are read, and without locks, so the disk may be in use.
import { lstatSync, readdirSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { backingPath, confinedPath, identify, isUrl } from "../../driver/chain/backing-name.js";
import { shareEventLoop } from "../../driver/host/event-loop.js";
import { HostFile } from "../../driver/host/file.js";
import { throwIfCancelled } from "../../driver/job.js";
import { readHead, readHeader } from "../../driver/qcow2/layer.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { probeFormat } from "../../format/probe.js";
import type { Header } from "../../format/qcow2/header.js";
import { readLayerRecord } from "../../format/svd/layer-record.js";
import type { SourceOptions } from "../open/open.js";
import { realPlace } from "../snapshot/top-note.js";
import { roleOf, timeIn } from "./names.js";

/** A qcow2 file. */
export interface Image {
  readonly id: string;
  /** Its names in the folder. */
  readonly paths: string[];
  readonly header: Header;
  readonly modified: Date;
  parent?: Image;
}

/** A snapshot of the disk; or, if it is `spent`, what a prune that was cut short has left of one. */
export interface Past {
  readonly image: Image;
  readonly name: string;
  readonly path: string;
  readonly spent: boolean;
  readonly time: Date;
  /** The disk does not rest on it. */
  readonly abandoned: boolean;
}

export type FolderOptions = Pick<SourceOptions, "confine" | "signal" | "onNotice">;

/** `start` and the images that it rests on, nearest first, up to one that is in `seen`. They are added there. */
function ancestry(start: Image | undefined, seen: Set<Image>): Image[] {
  const line: Image[] = [];
  for (let image = start; image && !seen.has(image); image = image.parent) {
    seen.add(image);
    line.push(image);
  }
  return line;
}

export class Folder {
  /** With links resolved. */
  readonly diskPath: string;
  /** Undefined if it is missing, or not qcow2. */
  disk: Image | undefined;
  /** In the order that they were made. */
  past: Past[] = [];
  /** Files that could not be read. */
  readonly failures = new Map<string, SvdError>();
  readonly #options: FolderOptions;
  readonly #byId = new Map<string, Image>();
  readonly #byPath = new Map<string, Image | undefined>();

  private constructor(diskPath: string, options: FolderOptions) {
    this.diskPath = diskPath;
    this.#options = options;
  }

  /** Reads the disk and its snapshots, and with `everything` all other images too. */
  static async read(image: string, options: FolderOptions, everything = false): Promise<Folder> {
    if (isUrl(image)) throw new SvdError("UNSUPPORTED", "this needs a file, not a URL", { file: image });
    const folder = new Folder(realPlace(image), options);
    const { diskPath } = folder;
    folder.disk = await folder.#load(diskPath);
    await folder.readNew((path) => everything || roleOf(diskPath, path) !== undefined);
    folder.past = folder.#findPast();
    if (folder.past.length === 0 && identify(diskPath) === undefined) {
      throw new SvdError("NOT_FOUND", "no such file or directory", { file: image });
    }
    return folder;
  }

  get images(): Image[] {
    return [...this.#byId.values()];
  }

  named(name: string): Past {
    const path = realPlace(name);
    const snapshots = this.past.filter(({ spent }) => !spent);
    const found =
      snapshots.find((each) => each.name === name) ??
      snapshots.find((each) => each.path === path || basename(each.path) === name);
    if (found) return found;
    throw new SvdError("NOT_FOUND", `there is no snapshot named '${name}'`, {
      file: this.diskPath,
      hint: "svd history lists them.",
    });
  }

  /** Reads the files that have not been read yet, and the layers of the folder that they rest on. */
  async readNew(wanted: (path: string) => boolean = () => true): Promise<void> {
    const folder = dirname(this.diskPath);
    let names: string[];
    try {
      names = readdirSync(folder);
    } catch (error) {
      throw toSvdError(error, folder);
    }
    // Those whose names start so are svd's own, and no image rests on them.
    for (const path of names.filter((name) => !name.startsWith(".svd-")).map((name) => join(folder, name))) {
      if (!this.#byPath.has(path) && wanted(path)) await this.#load(path);
    }
    // This also visits the images that it adds.
    for (const image of this.#byId.values()) {
      const name = decodeName(image.header.backingName);
      if (image.parent || name === undefined || isUrl(name)) continue;
      const path = backingPath(image.paths[0], name);
      const parent = dirname(path) === folder ? await this.#load(path) : this.#byId.get(identify(path) ?? "");
      if (parent !== image) image.parent = parent;
    }
  }

  /** For one that has been deleted, whose inode may be used again. */
  forget(image: Image): void {
    this.#byId.delete(image.id);
    for (const path of image.paths) this.#byPath.delete(path);
  }

  async #load(path: string): Promise<Image | undefined> {
    if (this.#byPath.has(path)) return this.#byPath.get(path);
    this.#byPath.set(path, undefined);
    const { confine, signal } = this.#options;
    throwIfCancelled(signal);
    await shareEventLoop();
    let file: HostFile | undefined;
    try {
      // Opening a device or a pipe may have effects.
      const stats = lstatSync(path);
      if (!stats.isFile() && !(stats.isSymbolicLink() && lstatSync(realPlace(path)).isFile())) return undefined;
      file = new HostFile(
        confine === undefined || path === this.diskPath ? path : confinedPath(confine, path),
        "unlocked",
        { name: path },
      );
      const head = await readHead(file);
      if (probeFormat(head) !== "qcow2") return undefined;
      const { id, mtimeNs } = file.descriptor.state;
      const modified = new Date(Number(mtimeNs / 1_000_000n));
      const image = this.#byId.get(id) ?? { id, paths: [], header: (await readHeader(file, head)).header, modified };
      image.paths.push(path);
      this.#byId.set(id, image);
      this.#byPath.set(path, image);
      return image;
    } catch (thrown) {
      const error = toSvdError(thrown, path);
      if (error.code !== "NOT_FOUND") this.failures.set(path, error);
      return undefined;
    } finally {
      file?.close();
    }
  }

  #findPast(): Past[] {
    const current = new Set<Image>();
    const lines = [ancestry(this.disk, current)];
    const seen = new Set(current);
    const candidates = new Map<Image, Past>();
    for (const image of this.images) {
      const [role] = image.paths
        .flatMap((path) => [roleOf(this.diskPath, path)].flatMap((found) => (found ? { ...found, path } : [])))
        .sort((a, b) => Number(a.spent) - Number(b.spent));
      if (!role || image === this.disk) continue;
      const { frozenAtMs } = readLayerRecord(image.header);
      const known = frozenAtMs > 0 ? new Date(frozenAtMs) : timeIn(role.name);
      candidates.set(image, { ...role, image, time: known ?? image.modified, abandoned: !current.has(image) });
      // A name alone proves nothing: `vm@home.qcow2` may be somebody's disk.
      if (known) lines.push(ancestry(image, seen));
    }
    // Parents come first, and a wrong clock cannot put a child before its parent.
    const order = new Map<Image, number>();
    for (const image of lines.flatMap((line) => line.reverse())) {
      const notBefore = (image.parent && order.get(image.parent)) ?? 0;
      order.set(image, Math.max(candidates.get(image)?.time.getTime() ?? 0, notBefore));
    }
    return [...order].sort(([, a], [, b]) => a - b).flatMap(([image]) => candidates.get(image) ?? []);
  }
}
