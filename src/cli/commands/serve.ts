import { once } from "node:events";
import { SvdError } from "../../../format/error.js";
import { parseSize } from "../../../format/size-text.js";
import { serve } from "../../../tools/serve.js";
import { defineCommand } from "../command.js";
import { IMAGE_FLAGS } from "../flags.js";
import { sourceOptions } from "../source-options.js";

export default defineCommand({
  usage: "IMAGE",
  operands: [1, 1],
  flags: {
    socket: { alias: "k", type: "string", describe: "Listen on this Unix socket" },
    bind: { alias: "b", type: "string", describe: "Listen on this address (default: loopback)" },
    port: { alias: "p", type: "number", describe: "Listen on this port (default: 10809)" },
    "export-name": { alias: "x", type: "string", describe: "Name of the export (default: empty)" },
    "read-only": { alias: "r", type: "boolean", describe: "Refuse writes" },
    "cache-size": { type: "string", describe: "Budget for cached tables (default: 32M)" },
    ...IMAGE_FLAGS,
  },
  examples: [["svd serve --socket disk.sock top.qcow2", "Serve a chain until Ctrl-C"]],
  async run({ flags, operands: [image], job, print }) {
    if (flags.socket !== undefined && (flags.bind !== undefined || flags.port !== undefined)) {
      throw new SvdError("INVALID_ARGUMENT", "serve: --socket cannot go with --bind or --port");
    }
    const server = await serve(image, {
      ...sourceOptions(flags, job),
      socketPath: flags.socket,
      host: flags.bind,
      port: flags.port,
      exportName: flags["export-name"],
      readOnly: flags["read-only"],
      cacheSize: flags["cache-size"] === undefined ? undefined : parseSize(flags["cache-size"], "cache size"),
    });
    print(server.uri);
    if (!job.signal.aborted) await once(job.signal, "abort");
    await server.close();
    return 0;
  },
});
