// qemu-nbd's --fork and --pid-file.
import { fork } from "node:child_process";
import { existsSync, rmSync, writeFileSync } from "node:fs";
import { toSvdError } from "../../format/error.js";
import { typedArguments } from "./process/byte-names.js";
import { stderr } from "./process/output.js";

/** From 3 on: each descriptor that an argument names, such as /dev/fd/5, in its own place. */
function namedDescriptors(words: string[]): (number | "ignore")[] {
  const named = [...words.join(" ").matchAll(/\/(?:dev|proc\/self)\/fd\/(\d+)/g)]
    .filter(([path]) => existsSync(path))
    .map(([, fd]) => Number(fd));
  return Array.from({ length: Math.max(2, ...named) - 2 }, (_, i) => (named.includes(i + 3) ? i + 3 : "ignore"));
}

/**
 * Node cannot fork, so this runs the same command again in a session of its own, and passes on what it prints
 * until it is ready. Returns the exit code.
 */
export function runInBackground(signal: AbortSignal, print: (line: string) => void): Promise<number> {
  // No inherited streams: whoever captures ours would wait for as long as the server holds them.
  const words = typedArguments();
  const child = fork(process.argv[1], words, {
    detached: true,
    stdio: ["ignore", "ignore", "pipe", ...namedDescriptors(words), "ipc"],
    env: { ...process.env, SVD_FORKED: JSON.stringify(words) },
  });
  child.stderr?.on("data", (bytes) => stderr.write(bytes));
  signal.addEventListener("abort", () => child.kill());
  return new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (code) => resolve(code ?? 1));
    child.once("message", (uris: string[]) => {
      for (const uri of uris) print(uri);
      child.disconnect();
      child.stderr?.destroy();
      child.unref();
      resolve(0);
    });
  });
}

/** The other half of `runInBackground`. */
export function tellParentReady(uris: string[]): void {
  process.send?.(uris, () => {});
}

/** Returns the function that removes the file. */
export function writePidFile(path: string): () => void {
  try {
    writeFileSync(path, `${process.pid}\n`);
  } catch (error) {
    throw toSvdError(error, path);
  }
  return () => rmSync(path, { force: true });
}
