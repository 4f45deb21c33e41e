// A shell that kills the steps' process groups if svd dies, which it learns from the end of its input.
import { spawn } from "node:child_process";

const SCRIPT = 'while read -r line; do groups=$line; done; for group in $groups; do kill -s KILL -- "-$group"; done';

export class Guard {
  readonly #groups = new Set<number>();
  readonly #shell = spawn("/bin/sh", ["-c", SCRIPT], { cwd: "/", detached: true, stdio: ["pipe", "ignore", "ignore"] });
  // Without a guard, the next run still ends what is left.
  readonly #ended = new Promise((resolve) => this.#shell.on("error", resolve).on("exit", resolve));

  constructor() {
    this.#shell.stdin?.on("error", () => {});
  }

  /** Returns the undo. */
  watch(group: number): () => void {
    const tell = (): void => void this.#shell.stdin?.write(`${[...this.#groups].join(" ")}\n`);
    this.#groups.add(group);
    tell();
    return () => {
      this.#groups.delete(group);
      tell();
    };
  }

  async close(): Promise<void> {
    this.#shell.stdin?.end();
    await this.#ended;
  }
}
