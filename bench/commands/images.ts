import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { GiB, MiB } from "../../format/units.js";
import { generateChain, layerPath } from "../generate-chain.js";
import { run, svd } from "../measure.js";

const DEPTH = 1000;
export const TOP = layerPath("chain", DEPTH - 1);
/** Programs, libraries' data and text, as on a guest's system disk. */
const REAL_FILES = ["/usr/bin", "/usr/share"];

/** Makes the images in `folder`, unless they are there, and makes it the working directory. */
export async function prepareImages(folder: string): Promise<void> {
  mkdirSync(folder, { recursive: true });
  process.chdir(folder);
  if (existsSync("ready")) return;
  mkdirSync("files", { recursive: true });
  await run("cp", ["-R", ...REAL_FILES, "files"]);
  await run("mke2fs", ["-q", "-F", "-t", "ext4", "-d", "files", "files.raw", "8G"]);
  rmSync("files", { recursive: true });
  await svd("convert", "-O", "qcow2", "files.raw", "plain.qcow2");
  for (const type of ["zlib", "zstd"]) {
    await svd("convert", "-c", "-O", "qcow2", "-o", `compression_type=${type}`, "files.raw", `${type}.qcow2`);
  }
  await generateChain({ folder: "chain", depth: DEPTH, size: 2 * GiB });
  await svd("convert", "-O", "qcow2", TOP, "flat.qcow2");
  for (const size of ["1G", "16T"]) await svd("create", "-f", "qcow2", `empty-${size}.qcow2`, size);
  writeFileSync("change.raw", Buffer.alloc(16 * MiB, 1));
  // Write-back must not run beside the measurements.
  await run("sync", ["-f", "."]);
  writeFileSync("ready", "");
}
