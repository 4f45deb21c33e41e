// The file system that layers add up to, in memory. Paths are resolved here, as a process whose root is the
// image would resolve them, so no entry or link can reach anything else. Names are bytes, as in tar.ts.
import { SvdError } from "../../format/error.js";
import { displayName, type TarEntry } from "./tar.js";

const WHITEOUT = ".wh.";
const OPAQUE = ".wh..wh..opq";
const LONGEST_NAME = 255;
const LONGEST_PATH = 4095;
const MOST_SYMLINK_HOPS = 40;
const MOST_DEPTH = 512;

export interface Attributes {
  mode: number;
  uid: number;
  gid: number;
  mtime: number;
  /** The workspace file with each value, by name. */
  xattrs: Map<string, string>;
}

export interface Directory {
  kind: "directory";
  attributes: Attributes;
  children: Map<string, TreeNode>;
}

export type Leaf = { attributes: Attributes } & (
  | { kind: "file"; spooled: string }
  | { kind: "symlink"; target: string }
  | { kind: "character" | "block" | "fifo"; major: number; minor: number }
);

export type TreeNode = Directory | Leaf;

/** An entry whose content and attribute values are in the workspace. */
export interface SpooledEntry extends TarEntry {
  spooled: string;
}

export function newDirectory(mode = 0o755): Directory {
  return { kind: "directory", attributes: { mode, uid: 0, gid: 0, mtime: 0, xattrs: new Map() }, children: new Map() };
}

function refuse(path: string, reason: string): never {
  throw new SvdError("INVALID_ARGUMENT", `${displayName(path)} ${reason}`);
}

function split(path: string): string[] {
  if (path.length > LONGEST_PATH) refuse(path, `is longer than ${LONGEST_PATH} bytes`);
  const names: string[] = [];
  for (const name of path.split("/")) {
    if (name === "..") names.pop() ?? refuse(path, "leads out of the image");
    else if (name !== "" && name !== ".") names.push(name);
  }
  return names;
}

/** The directory that `names` lead to. With `make`, missing ones are made. */
function resolve(root: Directory, names: string[], path: string, make: boolean): Directory | undefined {
  const trail = [root];
  const pending = names.toReversed();
  for (let hops = 0, name = pending.pop(); name !== undefined; name = pending.pop()) {
    if (name === ".." && trail.length > 1) trail.pop();
    if (name === ".." || name === "." || name === "") continue;
    const parent = trail[trail.length - 1];
    const child = parent.children.get(name) ?? (make ? attach(parent, name, newDirectory(), path) : undefined);
    if (child?.kind === "directory") {
      if (trail.push(child) > MOST_DEPTH) refuse(path, `lies more than ${MOST_DEPTH} folders deep`);
    } else if (child?.kind === "symlink") {
      if (++hops > MOST_SYMLINK_HOPS) refuse(path, "lies behind a loop of symbolic links");
      if (child.target.startsWith("/")) trail.length = 1;
      pending.push(...child.target.split("/").reverse());
    } else return undefined;
  }
  return trail.at(-1);
}

function attach(parent: Directory, name: string, node: TreeNode, path: string): TreeNode {
  if (name.length > LONGEST_NAME) refuse(path, `has a name longer than ${LONGEST_NAME} bytes`);
  parent.children.set(name, node);
  return node;
}

function nodeOf(root: Directory, entry: SpooledEntry, attributes: Attributes): TreeNode {
  const { kind, path, linkPath, spooled, major, minor } = entry;
  if (kind === "directory") return { ...newDirectory(), attributes };
  if (kind === "file") return { kind, attributes, spooled };
  if (kind === "symlink") {
    if (linkPath === "" || linkPath.length > LONGEST_PATH) refuse(path, "is a link with no valid target");
    return { kind, attributes: { ...attributes, mode: 0o777 }, target: linkPath };
  }
  if (kind !== "hardlink") return { kind, attributes, major, minor };
  const names = split(linkPath);
  const target = resolve(root, names.slice(0, -1), path, false)?.children.get(names.at(-1) ?? "");
  if (target && target.kind !== "directory") return target;
  return refuse(path, `is a hard link to ${displayName(linkPath)}, which is not a file in the image`);
}

function add(root: Directory, names: string[], entry: SpooledEntry): void {
  const { path, kind, mode, uid, gid, mtime, xattrs } = entry;
  const attributes = { mode, uid, gid, mtime, xattrs };
  const name = names.at(-1);
  const parent = resolve(root, names.slice(0, -1), path, true) ?? refuse(path, "lies under a file");
  const existing = name === undefined ? root : parent.children.get(name);
  if (kind === "directory" && existing?.kind === "directory") existing.attributes = attributes;
  else attach(parent, name ?? refuse(path, "would replace the root"), nodeOf(root, entry, attributes), path);
}

function applyWhiteout(root: Directory, names: string[], path: string, madeAnew: Set<string>): void {
  const [folder, name] = [names.slice(0, -1), names[names.length - 1]];
  // Where this layer puts a directory in place of a symbolic link, the link's target must not lose files.
  for (let depth = 1; depth <= folder.length; depth++) {
    if (!madeAnew.has(folder.slice(0, depth).join("/"))) continue;
    const existing = resolve(root, folder.slice(0, depth - 1), path, false)?.children.get(folder[depth - 1]);
    if (existing?.kind !== "directory") return;
  }
  const children = resolve(root, folder, path, false)?.children;
  if (name === OPAQUE) children?.clear();
  else children?.delete(name.slice(WHITEOUT.length));
}

/** Whiteouts hide only what lower layers hold, wherever they stand in their own, so they go first. */
export function applyLayer(root: Directory, entries: SpooledEntry[]): void {
  const all = entries.map((entry) => ({ entry, names: split(entry.path) }));
  const madeAnew = new Set(all.map(({ names }) => names.join("/")));
  for (const { entry, names } of all) {
    if (names.at(-1)?.startsWith(WHITEOUT)) applyWhiteout(root, names, entry.path, madeAnew);
  }
  for (const { entry, names } of all) {
    if (!names.some((name) => name.startsWith(WHITEOUT))) add(root, names, entry);
  }
}
