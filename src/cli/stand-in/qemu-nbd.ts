// svd through a link named qemu-nbd.
import { SvdError } from "../../../format/error.js";
import { type Call, type Command, type Flags, type Invocation, loadCommand } from "../command.js";
import { asQemu, printVersion } from "./manners.js";

const OWN_FLAGS: Flags = {
  version: { alias: "V", type: "boolean", describe: "Print the version" },
  trace: { alias: "T", type: "string", value: "PATTERN", describe: "Accepted for qemu-nbd's sake; no effect" },
  connect: { alias: "c", type: "string", hidden: true },
  disconnect: { alias: "d", type: "boolean", hidden: true },
};

/** QEMU's defaults, for the flags where svd has others. */
export function withDefaults(flags: Record<string, unknown>): Record<string, unknown> {
  const isPlaced = flags.socket ?? flags["vhost-user"] ?? flags.list ?? Number(process.env.LISTEN_PID) === process.pid;
  return {
    ...flags,
    shared: flags.shared ?? 1,
    discard: flags.discard ?? "ignore",
    bind: flags.bind ?? (isPlaced ? undefined : "0.0.0.0"),
    "unsafe-restart": true,
    // An overlay lasts as long as the server does.
    persistent: true,
  };
}

async function run(serve: Command, invocation: Invocation<Flags>): Promise<number> {
  const { flags, job, print } = invocation;
  if (flags.version) return printVersion();
  if (flags.connect !== undefined || flags.disconnect) {
    throw new SvdError("UNSUPPORTED", "svd does not drive the kernel's NBD devices", {
      hint: "Serve on a socket with -k, and attach that with nbd-client.",
    });
  }
  const ending = new AbortController();
  const end = (): void => ending.abort(job.signal.reason);
  if (job.signal.aborted) end();
  job.signal.addEventListener("abort", end);
  return serve.run({
    ...invocation,
    flags: withDefaults(flags),
    job: { ...job, signal: ending.signal, onIdle: flags.persistent ? undefined : end },
    print: flags.list ? print : () => {},
  });
}

export async function findCall(rest: string[]): Promise<Call> {
  const serve = (await loadCommand("serve")) as Command;
  const command: Command = { ...serve, operands: [0, 1], flags: { ...serve.flags, ...OWN_FLAGS } };
  return asQemu({ name: "serve", command, rest }, (invocation) => run(serve, invocation));
}
