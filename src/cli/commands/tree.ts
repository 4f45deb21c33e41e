import { formatSize } from "../../../format/size-text.js";
import { type TreeLayer, tree } from "../../../tools/inspect/tree.js";
import { defineCommand } from "../command.js";
import { CONFINE_FLAG, OUTPUT_FLAG, PROGRESS_FLAGS } from "../flags.js";

const SIZES = { DISK: "virtual-size", IMAGE: "actual-size", DATA: "data-size", VISIBLE: "visible-size" } as const;
const COLUMN_WIDTH = 10;

function remarks(layer: TreeLayer): string {
  const { top, error, format, "backing-url": url, "current-top": current } = layer;
  const texts = [
    format !== "qcow2" && format,
    top && "top",
    current && `frozen: the disk is now ${current}`,
    url && `on ${url}`,
    error && `BROKEN: ${error}`,
  ].filter(Boolean);
  return texts.length > 0 ? `  (${texts.join("; ")})` : "";
}

/** Only a fork indents, so that a chain of a thousand layers stays on the screen. */
function draw(layers: readonly TreeLayer[], folder: string): string[] {
  const children = new Map<string | undefined, TreeLayer[]>();
  for (const layer of layers) {
    if (!children.has(layer.parent)) children.set(layer.parent, []);
    children.get(layer.parent)?.push(layer);
  }
  const indents = new Map<string | undefined, string>();
  const prefix = `${folder.replace(/\/+$/, "")}/`;
  const row = (cells: string[], text: string): string =>
    `${cells.map((cell) => cell.padStart(COLUMN_WIDTH)).join("")}  ${text}`;
  const rows = layers.flatMap((layer, i) => {
    const { filename, parent } = layer;
    const siblings = children.get(parent) ?? [];
    const indent = indents.get(parent) ?? "";
    const forks = parent !== undefined && siblings.length > 1;
    const [branch, below] = !forks ? ["", ""] : layer === siblings.at(-1) ? ["└─ ", "   "] : ["├─ ", "│  "];
    indents.set(filename, indent + below);
    const sizes = Object.values(SIZES).map((key) => (layer[key] === undefined ? "-" : formatSize(layer[key])));
    const name = filename.startsWith(prefix) ? filename.slice(prefix.length) : filename;
    return [...(parent === undefined && i > 0 ? [""] : []), row(sizes, `${indent}${branch}${name}${remarks(layer)}`)];
  });
  return [row(Object.keys(SIZES), "LAYER (base first)"), ...rows];
}

export default defineCommand({
  usage: "[FOLDER]",
  operands: [0, 1],
  flags: {
    recursive: { alias: "r", type: "boolean", describe: "Look in the folders inside too" },
    ...OUTPUT_FLAG,
    confine: CONFINE_FLAG.confine,
    ...PROGRESS_FLAGS,
  },
  examples: [["svd tree /var/lib/images", "Each layer's size, how much of it a top still shows, and broken links"]],
  async run({ flags, operands: [folder = "."], job, print, printJson }) {
    const layers = await tree(folder, { ...job, recursive: flags.recursive, confine: flags.confine });
    if (flags.output === "json") printJson(layers);
    else if (layers.length === 0) job.onNotice(`${folder}: holds no qcow2 image`);
    else draw(layers, folder).forEach(print);
    return 0;
  },
});
