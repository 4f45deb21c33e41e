// Chooses the backing names to store. A relative name starts from the folder that an image is opened through, which
// for a symbolic link is the link's. A new name must hold from every folder that the old ones held from.

import { lstatSync, realpathSync } from "node:fs";
import { basename, dirname, join, relative } from "node:path";
import { SvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { EXTENSION, findExtension } from "../../format/qcow2/header.js";
import { asFileName, backingPath, identify, isUrl, unlessUnreachable } from "./backing-name.js";
import { fileIdOf, type Link } from "./open-links.js";

const real = (path: string): string | undefined => unlessUnreachable(() => realpathSync.native(path));
const isLink = (path: string): boolean => unlessUnreachable(() => lstatSync(path).isSymbolicLink()) ?? false;
const folderOf = (path: string): string => realpathSync.native(dirname(path));

function backingNameOf({ layer }: Link): string | undefined {
  return layer.format === "qcow2" ? decodeName(layer.header.backingName) : undefined;
}

/** Whether `path` leads to the file of a link, as it did when that was opened. */
function leadsTo(path: string, link: Link): boolean {
  const id = fileIdOf(link);
  return id === undefined || identify(path) === id;
}

/** Whether the top of `links` would find the same files if it were opened as `path`. */
function opensAlike(links: readonly Link[], path: string): boolean {
  let at = path;
  for (let position = links.length - 1; real(dirname(at)) !== real(dirname(links[position].path)); position--) {
    const { layer } = links[position];
    if (layer.format === "qcow2" && layer.geometry.hasDataFile) {
      const name = decodeName(findExtension(layer.header, EXTENSION.dataFile)) ?? "";
      if (![name, backingPath(at, name)].map(identify).includes(layer.dataFile.descriptor.state.id)) return false;
    }
    if (position === 0) break;
    at = backingPath(at, backingNameOf(links[position]) as string);
    if (!leadsTo(at, links[position - 1])) return false;
  }
  return true;
}

/**
 * A path to the top of `links` that still leads there when a link such as `current` has been pointed elsewhere. A link
 * stays where the chain opens only through it, and for a device, whose own name may change at the next boot.
 */
export function lastingPath(links: readonly Link[]): string {
  const top = links[links.length - 1];
  checkInPlace(top);
  if (!top.layer.file || top.layer.file.isDevice || !isLink(top.path)) return top.path;
  const path = real(top.path);
  return path !== undefined && opensAlike(links, path) ? path : top.path;
}

/**
 * The name that a new image at `imagePath` stores for the top of `links`, which is at `topPath`, or will be.
 * It is relative, unless the top was reached by a link and no relative name holds from the link's folder too.
 */
export function nameForTop(imagePath: string, links: readonly Link[], topPath: string = lastingPath(links)): string {
  if (isUrl(topPath)) return topPath;
  const top = links[links.length - 1];
  const [home, folder] = [folderOf(imagePath), folderOf(topPath)];
  if (home !== folder) return asFileName(relative(home, join(folder, basename(topPath))));
  // The link will be moved on to the new image. One that we were not shown needs the detour that the top's name takes.
  const starts = [home, folderOf(top.path)];
  const detour = dirname(backingNameOf(top) ?? "");
  const ways = [...(detour.startsWith("/") ? [] : [detour]), ".", relative(starts[1], folder)];
  const way = ways.find((each) => starts.every((start) => real(`${start}/${each}`) === folder)) ?? folder;
  return asFileName(way === "." ? basename(topPath) : `${way}/${basename(topPath)}`);
}

/** Joins names, each of which starts from the folder of the one before. Leaves out steps that no start needs. */
function joinNames(names: string[], starts: string[]): string {
  let root = "";
  let steps: string[] = [];
  const everywhere = (holds: (folder: string) => boolean): boolean =>
    starts.every((start) => holds(`${root || `${start}/`}${steps.join("/")}`));
  for (const name of names.map((each) => each.replace(/^file:/, ""))) {
    if (name.startsWith("/")) [root, steps] = ["/", []];
    for (const step of name.split("/").slice(0, -1)) {
      if (step === "" || step === ".") continue;
      const goesBack = step === ".." && steps.length > 0 && steps.at(-1) !== "..";
      if (goesBack && everywhere((folder) => !isLink(folder))) steps.pop();
      else if (steps.length === 0 || !everywhere((folder) => real(`${folder}/${step}`) === real(folder)))
        steps.push(step);
    }
  }
  return asFileName(root + [...steps, basename(names[names.length - 1].replace(/^file:/, ""))].join("/"));
}

/** How the layer at `child` names the one at `base`, once those between are gone; and the links that it then has below. */
export function nameAcross(links: readonly Link[], child: number, base: number): { name: string; links: Link[] } {
  const { path } = links[child];
  const names = links.slice(base + 1, child + 1).map((link) => backingNameOf(link) as string);
  const starts = new Set([folderOf(path), dirname(real(path) ?? path)]);
  const name = names.length === 1 || isUrl(names[0]) ? names[0] : joinNames(names.reverse(), [...starts]);
  // The old paths may lead through the folder of a layer that leaves.
  const below: Link[] = [];
  for (let position = base, at = backingPath(path, name); position >= 0; position--) {
    below.push({ ...links[position], path: at });
    if (position > 0) at = backingPath(at, backingNameOf(links[position]) as string);
  }
  checkInPlace(below[0]);
  return { name, links: below.reverse() };
}

/** Refuses to build on a layer whose name has come to mean another file, or none. */
export function checkInPlace(link: Link): void {
  if (leadsTo(link.path, link)) return;
  throw new SvdError("CONFLICT", "the file was moved or replaced while in use", {
    file: link.path,
    hint: "Put it back, or open the disk again.",
  });
}
