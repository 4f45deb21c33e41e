// Reads images with one long-lived QEMU. Starting qemu-img for each of thousands of states would cost more than the rest.
import { EventEmitter, once } from "node:events";
import { createInterface } from "node:readline";
import { closing } from "../../../driver/job.js";
import { connectNbd } from "../../../driver/nbd/client.js";
import { readDisk } from "../../support/bytes.js";
import { start } from "../../support/process.js";
import { scratch } from "../../support/scratch.js";

/** Returns a function that gives the whole disk of one image at a time. */
export async function startQemuReader() {
  const socket = scratch()("nbd.sock");
  const flags = `--chardev stdio,id=io --monitor chardev=io --nbd-server addr.type=unix,addr.path=${socket}`;
  const { child } = start("qemu-storage-daemon", flags.split(" "));
  const heard = new EventEmitter();
  createInterface(child.stdout).on("line", (line) => {
    const { error, event, QMP } = JSON.parse(line);
    if (error) heard.emit("error", new Error(`QEMU: ${error.desc}`));
    else heard.emit(event ?? (QMP ? "greeting" : "answer"));
  });
  const ask = (execute, args) => {
    child.stdin.write(`${JSON.stringify({ execute, arguments: args })}\n`);
    return once(heard, "answer");
  };
  await once(heard, "greeting");
  await ask("qmp_capabilities");

  return async (filename, driver) => {
    const node = { "node-name": "image" };
    await ask("blockdev-add", { ...node, driver, "read-only": true, file: { driver: "file", filename } });
    await ask("block-export-add", { ...node, type: "nbd", id: "export" });
    // A long run may be suspended at any point.
    const disk = await connectNbd(`nbd+unix:///image?socket=${socket}`, { readOnly: true, timeoutMs: 3_600_000 });
    const content = await closing(disk, readDisk);
    await Promise.all([once(heard, "BLOCK_EXPORT_DELETED"), ask("block-export-del", { id: "export", mode: "hard" })]);
    await ask("blockdev-del", node);
    return content;
  };
}
