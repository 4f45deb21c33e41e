// Opens a foreign image with its extents and parents, whose names were written on another system.
import { win32 } from "node:path";
import { SvdError, toSvdError } from "../../format/error.js";
import { checkDiskSize, damaged, type ForeignFormat } from "../../format/foreign.js";
import { SECTOR_SIZE } from "../../format/units.js";
import type { HostFile } from "../host/file.js";
import { ForeignDisk, type Generation } from "./disk.js";
import type { ForeignImage, Located, OpenExtent } from "./image.js";
import { openVdi } from "./vdi.js";
import { openVhd } from "./vhd.js";
import { openVhdx } from "./vhdx.js";
import { openVmdk } from "./vmdk.js";

/** VMware allows 255 snapshots in a chain, and Hyper-V 50. */
const MOST_PARENTS = 1024;
/** Each may need one of the 65,530 memory maps that Linux gives a process. */
const MOST_FILES = 50_000;

const READERS: Record<ForeignFormat, (file: HostFile, openExtent: OpenExtent) => Promise<ForeignImage>> = {
  vmdk: openVmdk,
  vhdx: openVhdx,
  vpc: openVhd,
  vdi: openVdi,
};

const isWindowsRooted = (name: string): boolean => /^([a-z]:[\\/]|\\)/i.test(name);

/** What a name may mean here. Files are copied off a host together, so its folders may be gone. */
function* spellings(name: string, beside: Located, mayHaveMoved: boolean): Generator<string> {
  const path = name.replaceAll("\\", "/").replace(/^(\.\/)+/, "");
  const base = win32.basename(name);
  if (!isWindowsRooted(name)) yield path;
  if (path !== base && !mayHaveMoved && !isWindowsRooted(name)) return;
  yield base;
  const fold = (text: string): string => text.normalize().toLowerCase();
  const alike = beside.list(".").filter((other) => fold(other) === fold(base));
  if (alike.length === 1) yield alike[0];
}

/** VirtualBox keeps a machine's snapshots in a folder below its disk. */
function neighbours(child: Located, format: ForeignFormat): string[] {
  const paths = ["", "../"].flatMap((folder) => child.list(folder || ".").map((name) => folder + name));
  return paths.filter((path) => path.toLowerCase().endsWith(format === "vpc" ? ".vhd" : `.${format}`));
}

/** Every file that one disk has opened. */
class Opening {
  readonly files = new Set<HostFile>();

  constructor(readonly format: ForeignFormat) {}

  async read(located: Located): Promise<Generation> {
    const files = [this.#hold(located.file)];
    const openExtent: OpenExtent = async (name) => {
      for (const spelling of spellings(name, located, false)) {
        const file = (await located.open(spelling))?.file;
        if (file) return files[files.push(this.#hold(file)) - 1];
      }
      const orEncoding = /^[ -~]*$/.test(name) ? "" : " If that is not its name, save the descriptor as UTF-8.";
      const hint = `Copy it beside the descriptor.${orEncoding}`;
      throw new SvdError("NOT_FOUND", `the extent ${name} does not exist`, { hint });
    };
    try {
      const image = await READERS[this.format](located.file, openExtent);
      checkDiskSize(image.size);
      if (image.size % SECTOR_SIZE !== 0) throw damaged(`its size, ${image.size}, is not a whole number of sectors`);
      return { image, files };
    } catch (error) {
      throw toSvdError(error, located.file.name);
    }
  }

  /** The first file by any of the names that has one of the ids. */
  async findParent(
    child: Located,
    { names, ids, isUnique }: NonNullable<ForeignImage["parent"]>,
  ): Promise<[Located, Generation]> {
    const named = names.filter(Boolean).flatMap((name) => [...spellings(name, child, true)]);
    const paths = isUnique ? [...named, ...neighbours(child, this.format)] : named;
    let failure: unknown;
    for (const path of new Set(paths)) {
      const heldBefore = this.files.size;
      try {
        const located = await child.open(path);
        if (!located) continue;
        const generation = await this.read(located);
        const { id, otherId = id } = generation.image;
        if (ids.includes(id) || ids.includes(otherId)) return [located, generation];
        const reason = `${located.file.name} is not its parent, or has been written to since`;
        throw new SvdError("CONFLICT", `${reason} (its id is ${id}, not ${ids[0]})`, {
          file: child.file.name,
        });
      } catch (error) {
        this.close(heldBefore);
        if (named.includes(path)) failure ??= error;
      }
    }
    const hint = "Copy it into the same folder.";
    const name = names.find(Boolean) ?? `with the id ${ids[0]}`;
    throw failure ?? new SvdError("NOT_FOUND", `the parent ${name} does not exist`, { file: child.file.name, hint });
  }

  close(keptCount = 0): void {
    for (const file of [...this.files].slice(keptCount)) {
      this.files.delete(file);
      file.close();
    }
  }

  #hold(file: HostFile): HostFile {
    if (this.files.add(file).size <= MOST_FILES) return file;
    throw new SvdError("LIMIT", `the disk has more than ${MOST_FILES} files`);
  }
}

/** Takes over the file, and closes it on failure. With `topOnly`, what a parent would supply reads as zeroes. */
export async function openForeignDisk(top: Located, format: ForeignFormat, topOnly = false): Promise<ForeignDisk> {
  const opening = new Opening(format);
  const file = top.file.name;
  try {
    let [located, generation] = [top, await opening.read(top)];
    const generations = [generation];
    while (generation.image.parent && !topOnly) {
      if (generations.length > MOST_PARENTS) {
        throw new SvdError("LIMIT", `the image has more than ${MOST_PARENTS} parents`, { file });
      }
      [located, generation] = await opening.findParent(located, generation.image.parent);
      const { id } = located.file.descriptor.state;
      if (generations.some(({ files }) => files[0].descriptor.state.id === id)) {
        throw new SvdError("CORRUPT", `its parents loop back to ${located.file.name}`, { file });
      }
      generations.push(generation);
    }
    return new ForeignDisk(generations);
  } catch (error) {
    opening.close();
    throw error;
  }
}
