import { readFileSync, statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { host } from "../../../driver/host/calls.js";
import { closing } from "../../../driver/job.js";
import { protectChain } from "../../../driver/recovery/protect.js";
import { SLOT } from "../../../format/svd/recovery-log.js";
import { openChain } from "../../../tools/open/open.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

// With an old stamp, a server killed inside the call would take its own write for another program's.
test("the log has the time while the first write after a rest is under way, and after every write", async () => {
  const at = scratch();
  await qemu.create(at("vm.qcow2"), { size: "1M" });
  await qemu.io(at("vm.qcow2"), "write 0 64k");
  await closing(await openChain(at("vm.qcow2")), async (chain) => {
    await protectChain(chain, console.error);
    const logPath = at(`.svd-${statSync(at("vm.qcow2")).ino}.log`);
    const stamp = () => readFileSync(logPath).readDoubleLE(8 * SLOT.changedAtMs);
    const inCalls = [];
    for (const name of ["write", "writeSync"]) {
      const call = host[name];
      const spy = vi.spyOn(host, name).mockImplementation((...args) => {
        inCalls.push(stamp());
        return call(...args);
      });
      onTestFinished(() => spy.mockRestore());
    }
    for (let i = 0; i < 20; i++) {
      const rests = i % 10 === 0;
      if (rests) await sleep(30);
      const before = Date.now();
      await chain.write(0, Buffer.alloc(512, i));
      if (rests) expect(inCalls.at(-1)).toBeGreaterThanOrEqual(before);
      expect(stamp() + 1).toBeGreaterThanOrEqual(statSync(at("vm.qcow2")).mtimeMs);
    }
  });
});
