// kill -9 for a chain in this process, at any host call. From then on no call reaches a file, and descriptors and
// mappings are let go of as the kernel would.
import { setImmediate as nextTurn } from "node:timers/promises";
import { onTestFinished, vi } from "vitest";
import { host } from "../../../driver/host/calls.js";
import { RecoveryLog } from "../../../driver/recovery/log.js";
import { protectChain } from "../../../driver/recovery/protect.js";
import { openChain } from "../../../tools/open.js";

const CHANGES = ["write", "writeSync", "sync", "truncate", "fallocate", "link", "rename", "unlink", "syncFolder"];

/** Opens an image as a server does. */
export async function openServed(path, options = {}) {
  const chain = await openChain(path, { ...options, keepLog: true });
  await protectChain(chain, options.onNotice);
  return chain;
}

/**
 * Runs `life` and kills it at its `fatalCall`th call that changes a file, or else when it returns. Returns how many
 * such calls it made. Flushes are left out: the page cache is all that matters here.
 */
export async function dieAt(fatalCall, life, { failing } = {}) {
  const real = { ...host };
  const [descriptors, logs] = [new Set(), new Set()];
  let [calls, dead] = [0, false];
  const opened = (fd) => descriptors.add(fd) && fd;
  const living = {
    ...real,
    open: (...args) => opened(real.open(...args)),
    createUnnamed: (...args) => real.createUnnamed(...args).then(opened),
    close: (fd) => descriptors.delete(fd) && real.close(fd),
    sync: () => nextTurn(),
    syncFolder: () => nextTurn(),
  };
  const inPool = new Set();
  for (const name of Object.keys(real)) {
    host[name] = (...args) => {
      if (CHANGES.includes(name) && !dead && ++calls === fatalCall) {
        dead = true;
        for (const log of logs) log.close();
      }
      if (name === "close") return living.close(...args);
      if (dead) throw new Error("dead");
      if (failing?.(name)) throw Object.assign(new Error("injected"), { code: "EIO" });
      const result = living[name](...args);
      if (result instanceof Promise) inPool.add(result);
      return result;
    };
  }
  const { begin } = RecoveryLog.prototype;
  const spy = vi.spyOn(RecoveryLog.prototype, "begin").mockImplementation(function () {
    logs.add(this);
    if (dead) this.close();
    else begin.call(this);
  });
  const { visit } = RecoveryLog.prototype;
  const replaySpy = vi.spyOn(RecoveryLog.prototype, "visit").mockImplementation(function (visitor) {
    logs.add(this);
    visit.call(this, visitor);
  });
  const restore = () => {
    Object.assign(host, real);
    spy.mockRestore();
    replaySpy.mockRestore();
  };
  onTestFinished(restore);
  try {
    await life().catch((error) => {
      if (!dead) throw error;
    });
    dead = true;
    await Promise.allSettled(inPool);
  } finally {
    for (const log of logs) log.close();
    for (const fd of descriptors) real.close(fd);
    restore();
  }
  return calls;
}
