// qemu-nbd's --fork and --pid-file.
import { fork } from "node:child_process";
import { rmSync, writeFileSync } from "node:fs";
import { toSvdError } from "../../format/error.js";

/**
 * Node cannot fork, so this runs the same command again in a session of its own, and passes on what it prints
 * until it is ready. Returns the exit code.
 */
export function runInBackground(signal: AbortSignal, print: (line: string) => void): Promise<number> {
  // No inherited streams: whoever captures ours would wait for as long as the server holds them.
  const child = fork(process.argv[1], process.argv.slice(2), {
    detached: true,
    stdio: ["ignore", "ignore", "pipe", "ipc"],
    env: { ...process.env, SVD_FORKED: "1" },
  });
  child.stderr?.pipe(process.stderr);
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
  // Nobody reads the notices from now on.
  process.stderr.on("error", () => {});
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
