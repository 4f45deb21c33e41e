// The files that a flow starts from and saves to. They are tried before anything runs, not after an hour's work.
import { accessSync, constants, existsSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, extname, join } from "node:path";
import type { Disk } from "../../driver/disk.js";
import { HostFile } from "../../driver/host/file.js";
import { settleAll } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { refuseOwnSource } from "../../tools/new-image/make-image.js";
import { type ImageFormat, parseFormat } from "../../tools/new-image/options.js";
import { openDisk, type SourceOptions } from "../../tools/open/open.js";
import { refuseToReplace } from "../../tools/snapshot/frozen.js";
import { mistake } from "./document.js";
import type { DiskPlan, Flow } from "./flow.js";
import { MOST_DISK_BYTES } from "./flow-file.js";

export interface Images {
  /** For each disk that starts from one. They are locked against writers until `close`. */
  opened: Map<DiskPlan, Disk>;
  sizeOf(disk: DiskPlan): number;
  close(): Promise<void>;
}

export function saveFormatOf(path: string): ImageFormat {
  const extension = extname(path).toLowerCase();
  if (/^\.(vmdk|vhdx?|vdi|ova|gz|xz|zst|bz2)$/.test(extension)) {
    throw new SvdError("UNSUPPORTED", "a disk is saved as qcow2, or as raw if its name ends in .raw or .img", {
      file: path,
    });
  }
  return /^\.(raw|img)$/.test(extension) ? "raw" : "qcow2";
}

/** Returns the file's real name. */
async function checkSavePath(path: string): Promise<string> {
  saveFormatOf(path);
  const target = existsSync(path) ? realpathSync(path) : join(realpathSync(dirname(path)), basename(path));
  accessSync(dirname(target), constants.W_OK);
  if (existsSync(target)) {
    if (!statSync(target).isFile()) throw new SvdError("INVALID_ARGUMENT", "is not a regular file", { file: path });
    await refuseToReplace(path);
    // Fails if it is in use.
    new HostFile(path, "write").close();
  }
  return target;
}

export async function openImages(flow: Flow, options: SourceOptions): Promise<Images> {
  const byName = new Map<string, Disk>();
  const opened = new Map<DiskPlan, Disk>();
  const sizes = new Map<DiskPlan, number>();
  const saves = new Map([[existsSync(flow.file) ? realpathSync(flow.file) : flow.file, "the flow file"]]);
  const close = (): Promise<void> => settleAll([...byName.values()].map((image) => image.close()));

  const openOrigin = async (disk: DiskPlan): Promise<number> => {
    const { origin } = disk;
    if (origin.kind !== "image") return origin.kind === "clone" ? (sizes.get(origin.base) ?? 0) : 0;
    const saver = flow.disks.find(({ savePath }) => savePath === origin.path);
    if (saver) {
      throw new SvdError("INVALID_ARGUMENT", `the flow both starts from this file and saves ${saver.name} to it`, {
        file: origin.path,
        hint: saver === disk ? "Save it under another name." : `To start from that disk, write from: ${saver.name}.`,
      });
    }
    const key = `${origin.format} ${origin.path}`;
    const image =
      byName.get(key) ??
      (await openDisk(origin.path, { ...options, format: parseFormat(origin.format), readOnly: true }));
    byName.set(key, image);
    opened.set(disk, image);
    return image.size;
  };
  const measure = async (disk: DiskPlan): Promise<void> => {
    const least = await openOrigin(disk);
    const sizeBytes = disk.sizeBytes ?? least;
    if (sizeBytes < least) throw new SvdError("INVALID_ARGUMENT", `size is less than the ${least} bytes of from`);
    if (sizeBytes > MOST_DISK_BYTES) throw new SvdError("LIMIT", "a disk has at most 16 TiB");
    sizes.set(disk, sizeBytes);
  };
  const checkSave = async ({ savePath, name }: DiskPlan): Promise<void> => {
    if (savePath === undefined) return;
    for (const image of byName.values()) refuseOwnSource(savePath, image);
    const target = await checkSavePath(savePath);
    if (saves.has(target)) throw new SvdError("CONFLICT", `this is ${saves.get(target)}`, { file: savePath });
    saves.set(target, `where ${name} is saved`);
  };

  for (const check of [measure, checkSave]) {
    for (const disk of flow.disks) {
      try {
        await check(disk);
      } catch (thrown) {
        await close().catch(() => {});
        const { message, hint, code } = toSvdError(thrown);
        throw mistake(flow.file, disk.line, `disk '${disk.name}': ${message}`, hint, code);
      }
    }
  }
  return { opened, sizeOf: (disk) => sizes.get(disk) ?? 0, close };
}
