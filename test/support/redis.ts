// Real Redis servers on Unix sockets. They do not need vitest, so benchmarks use them too.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export interface RedisServer {
  url: string;
  /** Runs redis-cli. */
  cli(...words: string[]): string;
  /** Leaves connections open, and answers nothing. */
  freeze(): void;
  thaw(): void;
  /** Stops it, and starts an empty one at the same address. */
  restart(): Promise<void>;
  stop(): Promise<void>;
}

export async function startRedis(...settings: string[]): Promise<RedisServer> {
  const folder = mkdtempSync(join(tmpdir(), "svd-redis-"));
  const socket = join(folder, "redis.sock");
  const launch = async () => {
    const args = ["--port", "0", "--unixsocket", socket, "--save", "", "--dir", folder, ...settings];
    const child = spawn("redis-server", args, { stdio: ["ignore", "pipe", "inherit"] });
    const exited = once(child, "exit");
    await new Promise((resolve, reject) => {
      let log = "";
      child.stdout.on("data", (text) => {
        log += text;
        if (/ready to accept connections/i.test(log)) resolve(undefined);
      });
      exited.then(() => reject(new Error(`redis-server did not start\n${log}`)), reject);
    });
    return { child, exited };
  };
  let running = await launch();
  const kill = async (): Promise<void> => {
    running.child.kill("SIGKILL");
    await running.exited;
  };
  return {
    url: `redis+unix://${socket}`,
    cli: (...words) => execFileSync("redis-cli", ["-s", socket, ...words], { encoding: "utf8" }).trim(),
    freeze: () => void running.child.kill("SIGSTOP"),
    thaw: () => void running.child.kill("SIGCONT"),
    async restart() {
      await kill();
      running = await launch();
    },
    async stop() {
      await kill();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
