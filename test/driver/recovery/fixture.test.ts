import { readFileSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { openBitmap } from "../../../driver/chain/dirty-bitmaps.js";
import { closing } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import { openChain } from "../../../tools/open/open.js";
import { expectSameBytes } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const stored = (name) =>
  gunzipSync(readFileSync(new URL(`../../fixtures/recovery-log-v1/${name}.gz`, import.meta.url)));

test("a version 1 log is replayed, given the boot, the file and the time that it was made for", async () => {
  const at = scratch();
  writeFileSync(at("vm.qcow2"), stored("vm.qcow2"));
  expectSameBytes(
    await qemu.read(at("vm.qcow2")),
    Buffer.alloc(4 * MiB)
      .fill(1, 0, 8 * KiB)
      .fill(2, 8 * KiB, 12 * KiB),
  );

  const log = stored("log");
  const { dev, ino } = statSync(at("vm.qcow2"), { bigint: true });
  log.fill(0, 24, 72).write(readFileSync("/proc/sys/kernel/random/boot_id", "utf8").replace(/\W/g, ""), 24, "hex");
  log.writeBigUInt64BE(dev, 48);
  log.writeBigUInt64BE(ino, 56);
  writeFileSync(at(`.svd-${ino}.log`), log, { mode: 0o600 });
  const changed = new Date(log.readDoubleLE(152));
  utimesSync(at("vm.qcow2"), changed, changed);

  const dirty = await closing(await openChain(at("vm.qcow2")), async (chain) => [
    ...(await openBitmap(chain, "b")).ranges(0, chain.size),
  ]);
  expect(dirty.map(({ offset, length }) => [offset / KiB, length / KiB])).toEqual([
    [0, 4],
    [8, 8],
    [3072, 4],
  ]);
  await qemu.check(at("vm.qcow2"));
  const content = Buffer.alloc(4 * MiB)
    .fill(1, 4 * KiB, 8 * KiB)
    .fill(2, 8 * KiB, 16 * KiB);
  expectSameBytes(await qemu.read(at("vm.qcow2")), content.fill(3, 3 * MiB, 3 * MiB + 512));
});
