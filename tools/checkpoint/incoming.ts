// Starts a QEMU that waits for a machine's state, and gives it that.
import { type ChildProcess, type StdioOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { connect } from "node:net";
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import type { Disk } from "../../driver/disk.js";
import { throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";
import { IGNORE_SHARED, Qmp, settingCapabilities, unlessRefused } from "./qmp.js";

const POLL_MS = 5;
const MOST_WAIT_MS = 120_000;
/** Within the time that a signal leaves svd. */
const KILL_AFTER_MS = 5000;

export class IncomingQemu {
  /** The exit code, or 128 + the signal. */
  readonly exited: Promise<number>;
  #hasExited = false;

  private constructor(
    private readonly child: ChildProcess,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.exited = new Promise((resolve) =>
      child.once("exit", (code, name) => {
        this.#hasExited = true;
        resolve(code ?? 128 + constants.signals[name ?? "SIGKILL"]);
      }),
    );
  }

  static async start([program, ...words]: string[], stdio: StdioOptions, signal?: AbortSignal): Promise<IncomingQemu> {
    const child = spawn(program, words, { stdio });
    await once(child, "spawn").catch((error) => Promise.reject(toSvdError(error, program)));
    return new IncomingQemu(child, signal);
  }

  get pid(): number {
    return this.child.pid as number;
  }

  connect(path: string): Promise<Qmp> {
    const notYet = (error: SvdError): undefined => {
      if (error.code !== "NOT_FOUND" && error.code !== "UNAVAILABLE") throw error;
    };
    return this.#until(() => Qmp.connect(path).catch(notYet));
  }

  /** Leaves the machine running. */
  async load(qmp: Qmp, state: Disk, socketPath: string): Promise<void> {
    await qmp.execute(...settingCapabilities({ [IGNORE_SHARED]: true }));
    await qmp.execute("migrate-incoming", { uri: `unix:${socketPath}` });
    const socket = connect({ path: socketPath, signal: this.signal }).on("error", () => {});
    try {
      // A QEMU that cannot load the state says why, and ends.
      for (let offset = 0; offset < state.size && !socket.destroyed; offset += MiB) {
        const piece = Buffer.allocUnsafe(Math.min(MiB, state.size - offset));
        await state.read(offset, piece);
        await new Promise((resolve) => socket.write(piece, resolve));
      }
      socket.end();
      await this.#until(async () => {
        const { status } = await qmp.execute<{ status: string }>("query-status");
        return status === "inmigrate" ? undefined : status;
      });
    } finally {
      socket.destroy();
    }
    // Or a later migration would leave the memory behind.
    await this.#until(() => qmp.execute(...settingCapabilities({ [IGNORE_SHARED]: false })).catch(unlessRefused));
    await qmp.execute("cont");
  }

  /** Whether QEMU has ended, or does within a moment. */
  async isEnding(): Promise<boolean> {
    await Promise.race([this.exited, sleep(1000, undefined, { ref: false })]);
    return this.#hasExited;
  }

  async stop(): Promise<void> {
    this.child.kill("SIGTERM");
    const timer = setTimeout(() => this.child.kill("SIGKILL"), KILL_AFTER_MS);
    await this.exited;
    clearTimeout(timer);
  }

  async #until<T>(attempt: () => Promise<T | undefined>): Promise<T> {
    for (const startedMs = performance.now(); performance.now() - startedMs < MOST_WAIT_MS; await sleep(POLL_MS)) {
      throwIfCancelled(this.signal);
      if (this.#hasExited) throw new SvdError("UNAVAILABLE", "QEMU has ended");
      const result = await attempt();
      if (result !== undefined) return result;
    }
    throw new SvdError("UNAVAILABLE", `QEMU has not taken the machine up within ${MOST_WAIT_MS / 1000} s`);
  }
}
