// kill -9 for a chain in this process, at any host call. From then on no call reaches a file, and descriptors and
// mappings are let go of as the kernel would.
import { setImmediate as nextTurn } from "node:timers/promises";
import { vi } from "vitest";
import { LayerPool } from "../../../driver/chain/layer-pool.js";
import { host } from "../../../driver/host/calls.js";
import { protectChain } from "../../../driver/recovery/protect.js";
import { openChain } from "../../../tools/open/open.js";

const CHANGES = ["write", "writeSync", "sync", "truncate", "fallocate", "link", "rename", "unlink", "syncFolder"];

/** Opens an image as a server does. */
export async function openServed(path, options = {}) {
  const chain = await openChain(path, { ...options, keepLog: true });
  await protectChain(chain, options.onNotice);
  return chain;
}

/**
 * Runs `life` and kills it at its `fatalCall`th call that changes a file, or else when it returns. Returns how many
 * such calls it made. Unless `flushes` is set they are left out: the page cache is all that matters.
 */
export async function dieAt(fatalCall, life, { failing, flushes } = {}) {
  const real = { ...host };
  const [descriptors, layers] = [new Set(), new Set()];
  let [calls, dead] = [0, false];
  const opened = (fd) => descriptors.add(fd) && fd;
  const living = {
    ...real,
    open: (...args) => opened(real.open(...args)),
    createUnnamed: (...args) => real.createUnnamed(...args).then(opened),
    close: (fd) => descriptors.delete(fd) && real.close(fd),
    ...(flushes ? {} : { sync: () => nextTurn(), syncFolder: () => nextTurn() }),
  };
  const inPool = new Set();
  for (const name of Object.keys(real)) {
    host[name] = (...args) => {
      if (CHANGES.includes(name) && !dead && ++calls === fatalCall) {
        dead = true;
        for (const { log } of layers) if (log) Object.assign(log, { remove() {} }).close();
      }
      if (name === "close") return living.close(...args);
      if (dead) throw new Error("dead");
      if (failing?.(name)) throw Object.assign(new Error("injected"), { code: "EIO" });
      const result = living[name](...args);
      if (result instanceof Promise) inPool.add(result);
      return result;
    };
  }
  const { open } = LayerPool.prototype;
  const spy = vi.spyOn(LayerPool.prototype, "open").mockImplementation(async function (...args) {
    const layer = await open.apply(this, args);
    layers.add(layer);
    return layer;
  });
  try {
    await life().catch((error) => {
      if (!dead) throw error;
    });
    dead = true;
    await Promise.allSettled(inPool);
  } finally {
    for (const layer of layers) await layer.close();
    for (const fd of descriptors) real.close(fd);
    Object.assign(host, real);
    spy.mockRestore();
  }
  return calls;
}
