// Makes what a served chain has acknowledged outlive the process: by a log, or else by flushing each change to a table.
import { randomBytes } from "node:crypto";
import { existsSync, realpathSync } from "node:fs";
import { dirname } from "node:path";
import { toSvdError } from "../../format/error.js";
import { AUTOCLEAR } from "../../format/qcow2/header.js";
import type { Chain, Protection } from "../chain/chain.js";
import type { LayerWriter } from "../chain/layer-writer.js";
import { isLocalFolder } from "../host/page-cache.js";
import { linux } from "../host/syscalls.js";
import { Qcow2Writer } from "../qcow2/writer.js";
import { createLog, removeOrphanLogs } from "./log-file.js";
import { folderOf } from "./log-path.js";

/** Returns why the layer can have no log, if so. */
async function startLog({ layer }: Qcow2Writer, path: string, session: Buffer): Promise<string | undefined> {
  if (!linux) return "this system has none";
  if (layer.header.version < 3) return "it is a version 2 image, which svd amend -o compat=1.1 upgrades";
  if (layer.files.some((file) => file.isDevice)) return "it is on a block device";
  try {
    // A snapshot's new top has no name yet.
    const folder = existsSync(path) ? folderOf(path) : realpathSync.native(dirname(path));
    if (!isLocalFolder(folder)) return "it is not on a local file system";
    layer.log = await createLog(layer, folder, session);
  } catch (error) {
    return `none can be made beside it (${toSvdError(error).message})`;
  }
  await layer.setAutoclear(AUTOCLEAR.svdLog, true);
  layer.log.start();
  return undefined;
}

async function writeThrough(writer: LayerWriter): Promise<void> {
  if (!(writer instanceof Qcow2Writer)) return;
  writer.updates.writesThrough = true;
  await writer.flush();
}

/** For a writable chain that has had no request yet. It holds for each later top too. */
export async function protectChain(chain: Chain, onNotice?: (message: string) => void): Promise<void> {
  const top = chain.top.format === "qcow2" ? chain.top : undefined;
  const session = top?.log?.identity.session ?? randomBytes(16);
  const obstacles = new WeakMap<LayerWriter, string>();
  const protection: Protection = {
    async log(writer, path) {
      // A raw file's writes are all in the page cache.
      if (!(writer instanceof Qcow2Writer) || writer.layer.log || obstacles.has(writer)) return;
      const obstacle = await startLog(writer, path, session);
      if (!obstacle) return;
      const cost = "first writes to a cluster wait for a flush, and a crash spoils dirty bitmaps";
      obstacles.set(writer, `${path}: no recovery log, so ${cost}: ${obstacle}`);
    },
    async entrust(writer) {
      const obstacle = obstacles.get(writer);
      if (!obstacle) return;
      onNotice?.(obstacle);
      await writeThrough(writer);
      // The present top's log would be replayed only along with one of the next top's.
      await writeThrough(chain.writer);
    },
  };
  chain.protection = protection;
  const writer = chain.writer;
  await protection.log(writer, chain.path);
  await protection.entrust(writer);
  if (top?.log) removeOrphanLogs(dirname(top.log.path)).catch(() => {});
}
