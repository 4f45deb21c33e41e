// Bookmarks lie in a hidden folder beside the image that was backed up, as INODE.SERIES.ID. The inode is that of one
// layer, so a chain finds its own among those of many disks without opening any.
import { randomUUID } from "node:crypto";
import { lstatSync, readdirSync, realpathSync, type Stats, statSync } from "node:fs";
import { chmod, lchown, open, readFile, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { toSvdError } from "../../format/error.js";
import { type Anchor, decodeBookmark, encodeBookmark } from "../../format/svd/bookmark.js";
import type { HostFile } from "../host/file.js";
import { makeFolder } from "../host/folders.js";
import { unlessUnreachable } from "./backing-name.js";
import type { Layer } from "./layer.js";

const FOLDER = ".svd-bookmarks";
const STICKY = 0o1000;

export interface BookmarkFile {
  path: string;
  inode: bigint;
  /** Stands for a repository and a name in it. */
  series: string;
  /** Of the backup. */
  id: string;
}

const homeOf = ({ descriptor: { path } }: HostFile): string =>
  dirname(unlessUnreachable(() => realpathSync.native(path)) ?? path);

/** Whoever can make the folder can replace the images too, except in a place such as /tmp. */
function isTrusted(home: string, image: HostFile): boolean {
  const folder = lstatSync(`${home}/${FOLDER}`, { throwIfNoEntry: false });
  if (!folder?.isDirectory()) return false;
  return (
    !(statSync(home).mode & STICKY) ||
    [0, process.geteuid?.(), statSync(image.descriptor.path).uid].includes(folder.uid)
  );
}

/** All that lie beside any of the layers. */
export function listBookmarks(layers: readonly Layer[]): BookmarkFile[] {
  const files = layers.flatMap(({ files }) => files.slice(0, 1)).filter((file) => !file.isDevice);
  const oneInEach = new Map(files.map((file) => [dirname(file.descriptor.path), file]));
  const homes = new Map([...oneInEach.values()].map((file) => [homeOf(file), file]));
  return [...homes].flatMap(([home, file]) => {
    const names = unlessUnreachable(() => (isTrusted(home, file) ? readdirSync(`${home}/${FOLDER}`) : [])) ?? [];
    return names.flatMap((name) => {
      const [, inode, series, id] = /^(\d+)\.([\da-f]+)\.([\da-f-]+)$/.exec(name) ?? [];
      return id === undefined ? [] : { path: `${home}/${FOLDER}/${name}`, inode: BigInt(inode), series, id };
    });
  });
}

export async function readBookmark({ path, series, id }: BookmarkFile): Promise<Anchor[]> {
  return decodeBookmark(`${series}.${id}`, await readFile(path, "latin1").catch(() => ""));
}

/** The backup and the server may run as different users, and whoever merges the layers must be able to write here. */
async function makeSharedFolder(home: string, image: Stats): Promise<void> {
  const [path, around] = [`${home}/${FOLDER}`, statSync(home)];
  if (!(await makeFolder(path, 0o700))) return;
  const [{ uid, gid }, mode] = around.mode & STICKY ? [image, 0o755] : [around, around.mode & 0o2777];
  await chmod(path, mode).catch(() => {});
  await lchown(path, process.geteuid?.() === 0 ? uid : -1, gid).catch(() => {});
}

/** Files it under `image`, and then removes `replaced`. It is not flushed: one that is lost costs only time. */
export async function writeBookmark(
  image: HostFile,
  { series, id }: Pick<BookmarkFile, "series" | "id">,
  anchors: readonly Anchor[],
  replaced: readonly BookmarkFile[],
): Promise<string> {
  const home = homeOf(image);
  const [path, staged] = [`${image.descriptor.state.inode}.${series}.${id}`, randomUUID()].map(
    (name) => `${home}/${FOLDER}/${name}`,
  );
  try {
    const status = statSync(image.descriptor.path);
    await makeSharedFolder(home, status);
    if (!isTrusted(home, image)) throw new Error("belongs to another user");
    const file = await open(staged, "wx", 0o600);
    try {
      await file.chown(process.geteuid?.() === 0 ? status.uid : -1, status.gid).catch(() => {});
      await file.chmod(0o600 | (status.mode & 0o044)).catch(() => {});
      await file.writeFile(encodeBookmark(`${series}.${id}`, anchors));
    } finally {
      await file.close();
    }
    await rename(staged, path);
    for (const former of replaced) if (former.path !== path) await rm(former.path, { force: true });
    return path;
  } catch (error) {
    await rm(staged, { force: true }).catch(() => {});
    throw toSvdError(error, `${home}/${FOLDER}`);
  }
}
