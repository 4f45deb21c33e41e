import { onTestFinished } from "vitest";
import { closing } from "../../driver/job.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { startServer } from "../../server/serve.js";
import { ControlClient } from "../../tools/control/client.js";
import { readDisk } from "./bytes.js";
import { serve } from "./process.js";
import { qemu } from "./qemu.js";

/** `svd serve` with a control socket, run in the scratch folder `at`. */
export async function startDaemon(at, ...args) {
  const server = await serve(["-k", "nbd.sock", "--control", "ctl.sock", ...args], { cwd: at() });
  return { ...server, control: new ControlClient(at("ctl.sock")) };
}

/** The same in this process. `images` maps export names to files in `at`, or to `[file, settings]`. */
export async function startDaemonHere(at, images, options = {}) {
  const requests = Object.entries(images).map(([name, entry]) => {
    const [file, settings] = [entry].flat();
    return { name, image: at(file), ...settings };
  });
  const server = await startServer(requests, { socketPath: at("nbd.sock"), controlPath: at("ctl.sock"), ...options });
  onTestFinished(() => server.close());
  return { ...server, control: new ControlClient(at("ctl.sock")) };
}

/** Layers of 4 MiB by QEMU, each on the one before. Layer n fills the nth 64 KiB with n + 1. Returns the content. */
export async function makeLayers(at, ...names) {
  const content = Buffer.alloc(4 << 20);
  for (const [i, name] of names.entries()) {
    await qemu.create(at(name), { size: "4M", backing: names[i - 1] });
    await qemu.io(at(name), `write -P ${i + 1} ${i * 64}k 64k`);
    content.fill(i + 1, i << 16, (i + 1) << 16);
  }
  return content;
}

export const withClient = async (uri, work) => closing(await connectNbd(uri), work);
export const readExport = async (uri) => closing(await connectNbd(uri, { readOnly: true }), (disk) => readDisk(disk));

/** Writes 4 KiB of `byte` to the export and to `model`. */
export function writeExport(uri, model, offset, byte) {
  model.fill(byte, offset, offset + 4096);
  return withClient(uri, (disk) => disk.write(offset, Buffer.alloc(4096, byte)));
}
