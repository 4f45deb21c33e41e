// Forking a large Node process costs as much as a run of qemu-img. One small shell does the forking instead.
import { spawn } from "node:child_process";
import { onTestFinished } from "vitest";

const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;

/** Returns a function that runs one command at a time, and gives `{ code, output }`. */
export function startShell() {
  const shell = spawn("sh", { stdio: ["pipe", "pipe", "inherit"] });
  onTestFinished(() => void shell.stdin.end());
  shell.stdout.setEncoding("utf8");
  return (...words) =>
    new Promise((resolve) => {
      let text = "";
      shell.stdout.on("data", function collect(chunk) {
        text += chunk;
        const end = /ended with (\d+)\n$/.exec(text);
        if (!end) return;
        shell.stdout.off("data", collect);
        resolve({ code: Number(end[1]), output: text.slice(0, Math.min(end.index, 1000)) });
      });
      shell.stdin.write(`${words.map(quoted).join(" ")} </dev/null 2>&1; echo "ended with $?"\n`);
    });
}
