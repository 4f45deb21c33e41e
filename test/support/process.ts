import { spawn } from "node:child_process";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const SVD = fileURLToPath(new URL("../../dist/svd.js", import.meta.url));

function launch(program, args, options) {
  const child = spawn(program, args.map(String), options);
  const output = { stdout: "", stderr: "" };
  for (const stream of ["stdout", "stderr"]) {
    child[stream]?.setEncoding("utf8").on("data", (text) => {
      output[stream] += text;
    });
  }
  const exited = new Promise((resolve, reject) => {
    child.on("error", reject);
    child.on("close", (code, signal) => resolve({ code, signal, ...output }));
  });
  return { child, output, exited };
}

/** Runs a program to its end: `{ code, signal, stdout, stderr }`. */
export function attempt(program, args, options = {}) {
  const { child, exited } = launch(program, args, { timeout: 200_000, killSignal: "SIGKILL", ...options });
  child.stdin?.on("error", () => {}).end(options.input);
  return exited;
}

/** Runs a program that must succeed, and returns what it printed. */
export async function run(program, args, options = {}) {
  const { code, signal, stdout, stderr } = await attempt(program, args, options);
  if (code !== 0) throw new Error(`${program} ${args.join(" ")} ended with ${code ?? signal}\n${stdout}${stderr}`);
  return stdout;
}

/** Starts a program that is killed when the running test ends. */
export function start(program, args, options = {}) {
  const { child, output, exited } = launch(program, args, options);
  const stop = (signal = "SIGTERM") => {
    child.kill(signal);
    return exited;
  };
  onTestFinished(() => stop("SIGKILL").then(() => {}));
  /** The first match of `pattern` in what the program prints. */
  const waitFor = (pattern) =>
    new Promise((resolve, reject) => {
      const look = () => {
        const match = pattern.exec(output.stdout) ?? pattern.exec(output.stderr);
        if (match) resolve(match);
      };
      look();
      child.stdout?.on("data", look);
      child.stderr?.on("data", look);
      exited.then(
        () => reject(new Error(`${program} ended before ${pattern}\n${output.stdout}${output.stderr}`)),
        reject,
      );
    });
  return { child, output, exited, stop, waitFor };
}

export const svd = (args, options = {}) => run(process.execPath, [SVD, ...args], options);
export const attemptSvd = (args, options = {}) => attempt(process.execPath, [SVD, ...args], options);
export const startSvd = (args, options = {}) => start(process.execPath, [SVD, ...args], options);

/** Starts `svd serve` and waits until it is ready. */
export async function serve(args, options = {}) {
  const server = startSvd(["serve", ...args], options);
  const [, uri] = await server.waitFor(/^(nbds?(?:\+unix)?:\/\/\S*|vhost-user:.*)\n/m);
  return { ...server, uri };
}
