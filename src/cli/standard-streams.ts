// `-` in place of a disk: its raw bytes, on standard input or output.
import { read } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { throwIfCancelled } from "../../driver/job.js";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import type { ByteStream } from "../../tools/backup/sources.js";
import type { Sink } from "../../tools/copy/stream-out.js";
import { stdout } from "./process/output.js";
import { refuse } from "./usage.js";

/** For a descriptor that someone else has made non-blocking. */
const RETRY_MS = 1;

/** Refuses the first of these flags that was given: a stream is raw, and nothing else. */
export function refuseForStream(flags: Record<string, unknown>, names: string[]): void {
  const given = names.find((name) => flags[name] !== undefined && !(/format$/.test(name) && flags[name] === "raw"));
  if (given)
    refuse(`- is a raw stream, and cannot go with --${given}${/format$/.test(given) ? ` ${flags[given]}` : ""}`);
}

export function standardOutput(): Sink {
  if (stdout.isTerminal) refuse("a disk is not written to a terminal; redirect the output");
  const file = "standard output";
  return (bytes) =>
    new Promise((resolve, reject) => {
      stdout.write(bytes, (error) => {
        if (!error) resolve();
        else if (errnoOf(error) === "EPIPE") reject(new SvdError("IO", "closed before the end of the disk", { file }));
        else reject(toSvdError(error, file));
      });
    });
}

export function standardInput(signal: AbortSignal, expectedBytes: number | undefined): ByteStream {
  if (process.getBuiltinModule("node:tty").isatty(0)) refuse("a disk is not read from a terminal; redirect the input");
  const readSome = promisify(read);
  return {
    name: "standard input",
    expectedBytes,
    async read(target) {
      for (;;) {
        const result = await readSome(0, target, 0, target.length, null).catch((error) =>
          errnoOf(error) === "EAGAIN" ? undefined : Promise.reject(error),
        );
        // Ctrl-C ends the writer too, and that is not the end of the disk.
        throwIfCancelled(signal);
        if (result) return result.bytesRead;
        await sleep(RETRY_MS);
      }
    },
  };
}
