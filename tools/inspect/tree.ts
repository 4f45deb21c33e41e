// Finds the chains in a folder. Each file is opened once, alone and without locks, so broken chains and the
// disks of running machines show too.

import { readdirSync, statSync } from "node:fs";
import { backingPath, confinedPath, isUrl, splitMember } from "../../driver/chain/backing-name.js";
import type { Chain } from "../../driver/chain/chain.js";
import { allLocations, holdsData } from "../../driver/chain/stack.js";
import { fileId } from "../../driver/host/descriptor.js";
import { HostFile } from "../../driver/host/file.js";
import { closing, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { readHead } from "../../driver/qcow2/layer.js";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { decodeName } from "../../format/file-name.js";
import { probeFormat } from "../../format/probe.js";
import { backingFormatOf } from "../../format/qcow2/header.js";
import { addRange, commonBytes, type RangeSet, unite, without } from "../../format/range-set.js";
import { type ImageFormat, parseFormat } from "../new-image/options.js";
import { openChain, type TrustOptions } from "../open/open.js";
import { currentTopOf } from "../snapshot/frozen.js";
import { readNote, realPlace } from "../snapshot/top-note.js";

export interface TreeOptions extends Pick<TrustOptions, "confine">, JobOptions {
  /** Look in the folders inside too. */
  recursive?: boolean;
}

export interface TreeLayer {
  filename: string;
  format?: ImageFormat;
  "virtual-size"?: number;
  /** The space that its files take. */
  "actual-size"?: number;
  /** The guest bytes that it holds. */
  "data-size"?: number;
  /** Those of them that some top still shows. */
  "visible-size"?: number;
  /** The `filename` of the layer below. */
  parent?: string;
  /** Nothing that was found rests on it. */
  top: boolean;
  /** It is an earlier state of a disk, which a note says has gone on in this file. */
  "current-top"?: string;
  /** Why it, or its link to the layer below, is broken. */
  error?: string;
  /** A backing name that is a URL, which is never followed. */
  "backing-url"?: string;
}

interface Node {
  report: TreeLayer;
  backing?: { name: string; format: string | undefined };
  parent?: Node;
  children: Node[];
  /** Where it holds data, and where it hides the layers below. */
  data: RangeSet;
  mapped: RangeSet;
}

const BY_NAME = new Intl.Collator("en", { numeric: true });

async function isQcow2(path: string): Promise<boolean> {
  const file = new HostFile(path, "unlocked");
  return closing({ close: async () => file.close() }, async () => probeFormat(await readHead(file)) === "qcow2");
}

/** Links come last, so that a file goes by its own name. Files still being made by svd are left out. */
function listFiles(folder: string, { recursive, onNotice }: TreeOptions): string[] {
  const [files, links, folders] = [[] as string[], [] as string[], [folder]];
  for (const next of folders) {
    try {
      for (const entry of readdirSync(next, { withFileTypes: true })) {
        const path = next === "." ? entry.name : `${next.replace(/\/+$/, "")}/${entry.name}`;
        if (entry.isDirectory() && recursive) folders.push(path);
        else if (entry.isSymbolicLink()) links.push(path);
        else if (entry.isFile() && !/^\.svd-.*\.part$/.test(entry.name)) files.push(path);
      }
    } catch (error) {
      if (next === folder && errnoOf(error) === "ENOTDIR") {
        const hint = "Name the folder that the images are in. For one chain: svd info --backing-chain";
        throw new SvdError("NOT_FOUND", "is not a directory", { file: folder, hint });
      }
      if (next === folder) throw toSvdError(error, folder);
      onNotice?.(toSvdError(error, next).message);
    }
  }
  return [...files.sort(BY_NAME.compare), ...links.sort(BY_NAME.compare)];
}

async function survey(node: Node, chain: Chain, signal: AbortSignal | undefined): Promise<void> {
  const { top } = chain;
  node.report.format = top.format;
  node.report["virtual-size"] = top.size;
  node.report["actual-size"] = top.files.reduce((sum, file) => sum + file.allocatedBytes(), 0);
  if (top.format === "qcow2" && top.header.backingName) {
    node.backing = { name: decodeName(top.header.backingName), format: backingFormatOf(top.header) };
  }
  for await (const locations of allLocations(chain)) {
    throwIfCancelled(signal);
    for (const { offset, length, kind } of locations) {
      if (kind !== "unallocated") addRange(node.mapped, offset, offset + length);
      if (holdsData(kind)) addRange(node.data, offset, offset + length);
    }
  }
  node.report["data-size"] = commonBytes(node.data, node.data);
}

async function findNodes(folder: string, options: TreeOptions): Promise<Node[]> {
  const { confine, signal, onProgress, onNotice } = options;
  const nodes = new Map<string, Node>();
  const load = async (path: string, format: ImageFormat | undefined): Promise<Node> => {
    const [file, member = ""] = splitMember(path);
    const id = `${fileId(statSync(file, { bigint: true }))}#${member}`;
    const node = nodes.get(id) ?? { report: { filename: path, top: true }, children: [], data: [], mapped: [] };
    if (nodes.has(id)) return node;
    nodes.set(id, node);
    try {
      const opening = { format, confine, readOnly: true, forceShare: true, topOnly: true };
      // Of the notices, only that of a pending recovery is not in the report.
      const telling = { onNotice, mayBeFrozen: true, quietIndex: true };
      await closing(await openChain(path, { ...opening, ...telling }), (chain) => survey(node, chain, signal));
    } catch (error) {
      throwIfCancelled(signal);
      node.report.error = toSvdError(error).message.replace(`${path}: `, "");
    }
    return node;
  };

  const paths = listFiles(folder, options);
  for (const [done, path] of paths.entries()) {
    try {
      if (!statSync(path).isFile()) continue;
      if (confine !== undefined) confinedPath(confine, path);
      if (await isQcow2(path)) await load(path, "qcow2");
    } catch (error) {
      throwIfCancelled(signal);
      onNotice?.(toSvdError(error, path).message);
    }
    throwIfCancelled(signal);
    onProgress?.({ done: done + 1, total: paths.length });
  }
  // This also visits the backing files that it adds.
  for (const node of nodes.values()) {
    if (!node.backing) continue;
    const { name, format } = node.backing;
    if (isUrl(name)) {
      node.report["backing-url"] = name;
      continue;
    }
    try {
      const path = backingPath(node.report.filename, name);
      if (confine !== undefined) confinedPath(confine, splitMember(path)[0]);
      node.parent = await load(path, parseFormat(format));
    } catch (thrown) {
      throwIfCancelled(signal);
      const error = toSvdError(thrown);
      node.report.error = `backing file ${name}${error.code === "NOT_FOUND" ? " does not exist" : `: ${error.message}`}`;
    }
  }
  return [...nodes.values()];
}

function cutLoops(nodes: readonly Node[]): void {
  const reachedFrom = new Map<Node, Node>();
  for (const start of nodes) {
    for (let node: Node | undefined = start; node && !reachedFrom.has(node); node = node.parent) {
      reachedFrom.set(node, start);
      if (!node.parent || reachedFrom.get(node.parent) !== start) continue;
      node.report.error = `the backing chain loops back to ${node.parent.report.filename}`;
      node.parent = undefined;
    }
  }
}

/** `nodes` has parents before their children, and is walked the other way. */
function countVisible(nodes: readonly Node[]): void {
  const exposures = new Map<Node, RangeSet>();
  for (const node of nodes.toReversed()) {
    const size = node.report["virtual-size"] ?? 0;
    const exposed = without(exposures.get(node) ?? [0, size], [size, Number.POSITIVE_INFINITY]);
    exposures.delete(node);
    if ("data-size" in node.report) node.report["visible-size"] = commonBytes(exposed, node.data);
    if (node.parent) exposures.set(node.parent, unite(exposures.get(node.parent) ?? [], without(exposed, node.mapped)));
  }
}

/** From the tops down, so that a thousand notes in a row are each read once. */
async function addCurrentTops(nodes: readonly Node[]): Promise<void> {
  const tops = new Map<string, string | undefined>();
  for (const { report } of nodes.toReversed()) {
    try {
      const next = (await readNote(report.filename))?.top;
      const top = next === undefined ? undefined : (tops.get(next) ?? (await currentTopOf(report.filename)));
      tops.set(realPlace(report.filename), top);
      if (top !== undefined) report["current-top"] = top;
    } catch (error) {
      report.error ??= toSvdError(error).message;
    }
  }
}

/** The qcow2 images in a folder, and their backing files wherever they are. Each is followed by all that rests on it. */
export async function tree(folder: string, options: TreeOptions = {}): Promise<TreeLayer[]> {
  const nodes = await findNodes(folder, options);
  cutLoops(nodes);
  for (const node of nodes.filter(({ parent }) => parent)) {
    const parent = node.parent as Node;
    parent.children.push(node);
    parent.report.top = false;
    node.report.parent = parent.report.filename;
  }
  const ordered: Node[] = [];
  const stack = nodes.filter((node) => !node.parent).reverse();
  for (let node = stack.pop(); node; node = stack.pop()) {
    ordered.push(node);
    for (const child of node.children.toReversed()) stack.push(child);
  }
  countVisible(ordered);
  await addCurrentTops(ordered);
  return ordered.map((node) => node.report);
}
