import { once } from "node:events";
import { basename } from "node:path";
import { linux } from "../../../driver/host/syscalls.js";
import { hasStrayBytes } from "../../../format/file-name.js";
import type { ExportRequest } from "../../../server/exports.js";
import { startServer } from "../../../server/serve.js";
import { defineCommand } from "../command.js";
import { DOWNLOAD_FLAGS } from "../flags.js";
import { startLean, withoutOptimising } from "../process/engine.js";
import { RETENTION_FLAGS } from "../retention-flags.js";
import { SERVE_FLAGS, serveOptions } from "../serve-flags.js";
import { repositoryOpener, resolveServed, SERVE_REPOSITORY_FLAGS } from "../serve-repository.js";
import { sourceOptions } from "../source-options.js";
import { outliveStdout } from "../terminal.js";
import { refuse } from "../usage.js";

function exportNames(images: string[], given: string[] = []): string[] {
  if (given.some(hasStrayBytes)) refuse("an export's name must be UTF-8");
  if (images.length === 1) return [given.at(-1) ?? ""];
  if (given.length === 0) return images.map((image) => Buffer.from(basename(image)).toString());
  return given.length === images.length ? given : refuse("give --export-name once for each image");
}

function forEachImage(images: string[], given: string[] | undefined, flag: string): (string | undefined)[] {
  if (given && given.length !== images.length) refuse(`give ${flag} once for each image`);
  return given ?? [];
}

export default defineCommand({
  usage: "IMAGE...",
  operands: [0, Number.POSITIVE_INFINITY],
  flags: { ...SERVE_FLAGS, ...SERVE_REPOSITORY_FLAGS, ...DOWNLOAD_FLAGS },
  sections: {
    "vhost-user-blk": ["vhost-user", "serial"],
    NBD: ["socket", "bind", "port", "export-name", "description", "shared", "bitmap", "list"],
    "TLS for NBD": ["tls-certificates", "tls-psk", "object", "tls-creds"],
    "The disk": ["read-only", "snapshot", "persistent", "load-snapshot", "offset", "discard", "detect-zeroes", "cache"],
    "The server": ["control", "state", "metrics", "cache-size", "fork", "pid-file", "unsafe-restart"],
    "Snapshots on a schedule": ["snapshot-every", ...Object.keys(RETENTION_FLAGS), "guest-agent"],
    "From a repository": Object.keys(SERVE_REPOSITORY_FLAGS),
  },
  examples: [
    ["svd serve --vhost-user disk.sock top.qcow2", "Serve a chain to a guest until Ctrl-C"],
    ["svd serve --socket disk.sock top.qcow2", "Serve it over NBD"],
    ["svd serve -k disk.sock --snapshot-every 1m --keep-last 60 vm.qcow2", "Also keep the last hour, by the minute"],
    ["svd serve -k disk.sock --snapshot golden.qcow2", "Serve a throwaway clone"],
    ["svd serve --repo s3://bucket/vms --overlay vm.qcow2 debian", "Boot from a repository, writing to vm.qcow2"],
  ],
  async run({ flags, operands: images, job, print }) {
    if (flags.list) {
      if (images.length > 0) refuse("--list takes no image");
      for (const line of await (await import("../export-list.js")).exportLines(serveOptions(flags))) print(line);
      return 0;
    }
    if (images.length === 0 && flags.control === undefined) refuse("name an image, or a --control socket to add some");
    if (flags.sha256 !== undefined && (images.length !== 1 || flags.repo || flags.control)) {
      refuse("--sha256 is for one file or URL, served without --control");
    }
    if (flags.overlay !== undefined && images.length !== 1) refuse("--overlay is for one image");
    const options = { ...sourceOptions(flags, job), ...serveOptions(flags) };
    const names = exportNames(images, flags["export-name"]);
    const vhostUserPaths = forEachImage(images, flags["vhost-user"], "--vhost-user");
    const serials = forEachImage(images, flags.serial, "--serial");
    const pidFile = flags["pid-file"];
    const background = flags.fork || pidFile !== undefined ? await import("../background.js") : undefined;
    if (background && flags.fork && !process.env.SVD_FORKED) return background.runInBackground(job.signal, print);

    async function* requests(): AsyncGenerator<ExportRequest> {
      for (const [i, image] of images.entries()) {
        yield {
          ...options,
          allocationDepth: !job.asQemu || flags["allocation-depth"] === true,
          name: names[i],
          vhostUserPath: vhostUserPaths[i],
          serial: serials[i],
          image,
          ...(await resolveServed(image, flags, job)),
        };
      }
    }
    const server = await startLean(() =>
      startServer(requests(), {
        ...options,
        openRemote: repositoryOpener(flags, job),
        aroundSnapshot: withoutOptimising,
      }),
    );
    let removePidFile: (() => void) | undefined;
    try {
      if (pidFile !== undefined) removePidFile = background?.writePidFile(pidFile);
      // Whoever passed a socket knows the address, and with `nbdcopy -- [ svd serve IMAGE ] -` stdout carries the disk.
      const uris = options.listenFds ? [] : (names.length > 0 ? names : [""]).map(server.uri);
      const { NOTIFY_SOCKET } = process.env;
      if (NOTIFY_SOCKET && linux && !flags.fork)
        (await import("../service.js")).reportToServiceManager(NOTIFY_SOCKET, job);
      if (flags.fork) background?.tellParentReady(uris);
      outliveStdout();
      for (const uri of uris) print(uri);
      if (!job.signal.aborted) await once(job.signal, "abort");
    } finally {
      await server.close().finally(job.asQemu ? undefined : removePidFile);
    }
    return 0;
  },
});
