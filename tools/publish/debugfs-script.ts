// Turns a file tree into debugfs commands, one layer at a time. The commands for a layer depend only on the
// layers up to it, so images with a common base put that base in the same blocks, and share its chunks.
import { SvdError } from "../../format/error.js";
import { alignUp } from "../../format/units.js";
import type { Attributes, Directory, Leaf, TreeNode } from "./file-tree.js";
import { displayName } from "./tar.js";

/** debugfs reads a line into a buffer of BUFSIZ, and would take what overflows for the next command. */
export const LONGEST_COMMAND = 8000;
const DIRECTORY_BLOCK_BYTES = 4000;
const MOST_LINKS = 65_000;
const LATEST_TIME = 2 ** 31 - 1;
const TYPE_BITS = { fifo: 0o1, character: 0o2, directory: 0o4, block: 0o6, file: 0o10, symlink: 0o12 };

/** A directory as the commands so far leave it. */
interface Written {
  children: Map<string, TreeNode>;
  attributes?: Attributes;
  blocks: number;
}

interface Place {
  path: string;
  directory: Directory;
  written: Written;
}

function quote(text: string): string {
  if (!/[\0\r\n]/.test(text)) return `"${text.replaceAll('"', '""')}"`;
  throw new SvdError(
    "UNSUPPORTED",
    `${displayName(text)} holds a line break or a NUL, which e2fsprogs cannot be given`,
  );
}

export class DebugfsScript {
  readonly commands: string[] = [];
  readonly #directories = new Map<Directory, Written>();
  /** Each path under which a file has been written. */
  readonly #paths = new Map<Leaf, Set<string>>();
  #workingPath = "/";

  /** `root` holds what mke2fs has made. */
  constructor(private readonly root: Directory) {
    for (const directory of [root, ...root.children.values()] as Directory[]) {
      this.#directories.set(directory, { children: new Map(directory.children), blocks: 1 });
    }
  }

  /** Adds what brings the file system up to the tree. */
  catchUp(): void {
    for (const { path, directory, written } of this.#walk()) {
      for (const [name, node] of written.children) {
        if (directory.children.get(name) === node) continue;
        this.#remove(path, name, node);
        written.children.delete(name);
      }
    }
    // Directories before files, at their full size: later layers change their blocks, and so spoil the chunks
    // around them. Side by side, they spoil few.
    for (const place of this.#walk()) this.#makeDirectories(place);
    for (const place of this.#walk()) this.#makeLeaves(place);
  }

  *#walk(): Generator<Place> {
    const pending: [string, Directory][] = [["/", this.root]];
    for (let next = pending.pop(); next; next = pending.pop()) {
      const [path, directory] = next;
      const written = this.#directories.get(directory) as Written;
      yield { path, directory, written };
      for (const [name, child] of [...written.children].reverse()) {
        if (child.kind === "directory") pending.push([`${path}${name}/`, child]);
      }
    }
  }

  #run(path: string, command: string): void {
    if (path !== this.#workingPath) {
      this.#workingPath = path;
      this.#run(path, `cd ${quote(path)}`);
    }
    if (command.length > LONGEST_COMMAND) throw new SvdError("LIMIT", `a path under ${displayName(path)} is too long`);
    this.commands.push(command);
  }

  #remove(path: string, name: string, node: TreeNode): void {
    // With ./ in front, a name like <12> is not taken for an inode number.
    const self = quote(`./${name}`);
    let attributes: Attributes | undefined;
    if (node.kind === "directory") {
      const written = this.#directories.get(node) as Written;
      for (const [childName, child] of written.children) this.#remove(`${path}${name}/`, childName, child);
      attributes = written.attributes;
    } else {
      const paths = this.#paths.get(node) as Set<string>;
      paths.delete(path + name);
      if (paths.size === 0) attributes = node.attributes;
    }
    // Or their values would stay readable in the freed inode.
    for (const xattr of attributes?.xattrs.keys() ?? []) this.#run(path, `ea_rm ${self} ${quote(xattr)}`);
    this.#run(path, `${node.kind === "directory" ? "rmdir" : "rm"} ${quote(name)}`);
  }

  #makeDirectories({ path, directory, written }: Place): void {
    let entryBytes = 0;
    for (const name of directory.children.keys()) entryBytes += 8 + alignUp(name.length, 4);
    for (; written.blocks * DIRECTORY_BLOCK_BYTES < entryBytes; written.blocks++) this.#run(path, "expand_dir .");
    for (const [name, child] of directory.children) {
      if (child.kind !== "directory" || written.children.has(name)) continue;
      this.#run(path, `mkdir ${quote(name)}`);
      written.children.set(name, child);
      this.#directories.set(child, { children: new Map(), blocks: 1 });
    }
  }

  #makeLeaves({ path, directory, written }: Place): void {
    for (const [name, child] of directory.children) {
      if (child.kind === "directory" || written.children.has(name)) continue;
      const paths = this.#paths.get(child) ?? new Set();
      const [existingPath] = paths;
      this.#paths.set(child, paths.add(path + name));
      written.children.set(name, child);
      if (existingPath === undefined) this.#create(path, name, child);
      else this.#link(path, name, existingPath, paths.size);
    }
    if (written.attributes === directory.attributes) return;
    for (const xattr of written.attributes?.xattrs.keys() ?? []) this.#run(path, `ea_rm . ${quote(xattr)}`);
    this.#setAttributes(path, ".", directory, written.attributes);
    written.attributes = directory.attributes;
  }

  #create(path: string, name: string, leaf: Leaf): void {
    const self = quote(`./${name}`);
    if (leaf.kind === "file") this.#run(path, `write ${leaf.spooled} ${quote(name)}`);
    else if (leaf.kind === "symlink") this.#run(path, `symlink ${quote(name)} ${quote(leaf.target)}`);
    else if (leaf.kind === "fifo") this.#run(path, `mknod ${quote(name)} p`);
    else {
      // mknod itself takes only 16 bits of a minor number.
      this.#run(path, `mknod ${quote(name)} ${leaf.kind[0]} 0 0`);
      const device = (leaf.minor & 0xff) + leaf.major * 2 ** 8 + (leaf.minor >>> 8) * 2 ** 20;
      this.#run(path, `sif ${self} block[${device < 2 ** 16 ? 0 : 1}] ${device}`);
    }
    this.#setAttributes(path, self, leaf);
  }

  #link(path: string, name: string, existingPath: string, links: number): void {
    if (links > MOST_LINKS) throw new SvdError("LIMIT", `${displayName(existingPath)} has too many hard links`);
    // ln cannot grow a directory, but mknod can, and leaves a gap of the right size.
    this.#run(path, `mknod ${quote(name)} p`);
    this.#run(path, `rm ${quote(name)}`);
    this.#run(path, `ln ${quote(existingPath)} ${quote(name)}`);
    this.#run(path, `sif ${quote(`./${name}`)} links_count ${links}`);
  }

  #setAttributes(path: string, self: string, { kind, attributes }: TreeNode, before?: Attributes): void {
    const { mode, uid, gid, mtime, xattrs } = attributes;
    this.#run(path, `sif ${self} mode ${TYPE_BITS[kind] * 0o10000 + mode}`);
    if (uid !== (before?.uid ?? 0)) this.#run(path, `sif ${self} uid ${uid}`);
    if (gid !== (before?.gid ?? 0)) this.#run(path, `sif ${self} gid ${gid}`);
    this.#run(path, `sif ${self} mtime @${Math.min(LATEST_TIME, Math.max(0, mtime))}`);
    for (const [name, spooled] of xattrs) this.#run(path, `ea_set -f ${spooled} ${self} ${quote(name)}`);
  }
}
