// How the names stored in an image lead to files.
import { lstatSync, realpathSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { SvdError, toSvdError } from "../../format/error.js";
import { fileId } from "../host/descriptor.js";

/** Each `../folder/` lengthens the path of the next layer. Past this, it is worked out afresh. */
const LONGEST_JOINED_PATH = 1024;

/** Whether a name is for a disk somewhere else, and not for a file. */
export function isUrl(name: string): boolean {
  return /^(?:[a-z][a-z\d+.-]*:\/\/|nbd:|json:|svd-repo:)/i.test(name);
}

export function isWebUrl(name: string): boolean {
  return /^https?:\/\//i.test(name);
}

/** `vm.ova#2` is a disk in an archive, unless a file has that very name. */
export function splitMember(path: string): [file: string, member?: string] {
  const [, file, member] = /^(.*?\.(?:ova|tar|tgz|box)(?:\.\w+)?)#(.+)$/is.exec(path) ?? [];
  return member === undefined || identify(path) !== undefined ? [path] : [file, member];
}

/** QEMU takes whatever comes before a colon for a protocol, unless it holds a slash. */
export function asFileName(path: string): string {
  return /^[^/]*:/.test(path) ? `./${path}` : path;
}

/** The name to store for a backing file that the user typed. */
export function storedBackingName(name: string): string {
  return isUrl(name) || name.startsWith("file:") ? name : asFileName(name);
}

/** As in QEMU, a relative name starts from the folder in the image's path, even if the image is a link. */
export function backingPath(imagePath: string, name: string): string {
  if (isUrl(name)) return name;
  const file = name.replace(/^file:/, "");
  // Even an absolute name stays on the server of its image.
  if (isWebUrl(imagePath))
    return new URL(file.replace(/[^/]+/g, encodeURIComponent).replace(/^\/+/, "/"), imagePath).href;
  if (file.startsWith("/")) return file;
  const folder = imagePath.slice(0, imagePath.lastIndexOf("/") + 1);
  return (folder.length > LONGEST_JOINED_PATH ? `${realpathSync.native(folder)}/` : folder) + file;
}

/** Rewords a failure to open `path`, the backing file that an image calls `name`, if it is that file which is missing. */
export function explainMissing(
  thrown: unknown,
  name: string,
  path: string,
  details: { file: string; hint: string | undefined },
): SvdError {
  const error = toSvdError(thrown, path);
  if (error.code !== "NOT_FOUND" || error.file !== path || isUrl(path)) return error;
  const where = path === name ? "" : ` (looked for ${path})`;
  return new SvdError("NOT_FOUND", `backing file ${name} does not exist${where}`, details);
}

export function unlessUnreachable<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

/** Tells a file from any other, under whatever name. Undefined if there is no such file. */
export function identify(path: string): string | undefined {
  return unlessUnreachable(() => fileId(statSync(path, { bigint: true })));
}

const realFolder = (path: string): string => join(realpathSync.native(path), "/");

/** Undefined unless `path` leads to a regular file inside `folder`. */
export function realPathInside(folder: string, path: string): string | undefined {
  const root = realFolder(folder);
  const real = unlessUnreachable(() => realpathSync.native(path));
  return real?.startsWith(root) && statSync(real).isFile() ? real : undefined;
}

/**
 * The real path of a file that an image names, which must be a regular file inside `folder`. What lies outside
 * gets one answer whether it exists or not, so that an image cannot be used to look around.
 */
export function confinedPath(folder: string, path: string): string {
  const real = realPathInside(folder, path);
  if (real !== undefined) return real;
  const isMissingInside = unlessUnreachable(
    () => realFolder(dirname(path)).startsWith(realFolder(folder)) && !lstatSync(path, { throwIfNoEntry: false }),
  );
  if (isMissingInside) throw new SvdError("NOT_FOUND", "no such file or directory", { file: path });
  throw new SvdError("DENIED", `is not a regular file inside ${folder}`, { file: path });
}
