import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { closing, settleAll } from "../../driver/job.js";
import { KiB, MiB } from "../../format/units.js";
import { create, openDisk, snapshot } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { attempt, serve, start } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { Ledger, someChanges } from "./rig/ledger.js";
import { randomFor } from "./rig/random.js";

const KILLS = Number(process.env.SVD_KILLS ?? 3);
const SIZE = 12 * MiB;
/** fio cannot tell which of its writes were flushed, so a client that can has the first part of the disk. */
const LEDGER_BYTES = 4 * MiB;
const BLOCK = 4 * KiB;

/** Each block that fio writes is its own offset, over and over. */
function startFio(uri, seed) {
  const load = `--offset=${LEDGER_BYTES} --bs=${BLOCK} --time_based --runtime=200 --randseed=${seed} --thread`;
  const writes = "--name=w --rw=randwrite --iodepth=16 --fsync=64 --verify=pattern --verify_pattern=%o --do_verify=0";
  const trims = "--name=t --rw=randtrim --bs=64k --rate_iops=100";
  return start("fio", [
    "--ioengine=nbd",
    `--uri=${uri}`,
    ...`${load} --verify_state_save=0 ${writes} ${trims}`.split(" "),
  ]);
}

function fioBlock(offset) {
  const pattern = Buffer.alloc(8);
  pattern.writeBigUInt64LE(BigInt(offset));
  return Buffer.alloc(BLOCK, pattern);
}

test("kill -9 under fio, again and again, leaves leaks at worst and everything that was flushed", {
  timeout: 60_000 * KILLS,
}, async () => {
  const at = scratch();
  const random = randomFor("kills");
  let before = noise(SIZE);
  writeFileSync(at("base.raw"), before);
  let top = at("0.qcow2");
  await create(top, { backing: "base.raw", options: { clusterSize: 16 * KiB, refcountBits: 64 } });

  for (let kill = 1; kill <= KILLS; kill++) {
    const server = await serve(["--socket", at("nbd.sock"), top]);
    const fio = startFio(server.uri, kill);
    const disk = await openDisk(server.uri);
    const ledger = new Ledger(before.subarray(0, LEDGER_BYTES), () => 0);
    const round = (flush) =>
      settleAll([
        ...someChanges(random, LEDGER_BYTES).map((change) => ledger.change(disk, ...change)),
        flush ? ledger.flush(() => disk.flush()) : undefined,
      ]);
    const fioIsWriting = async () => !(await readDisk(disk, SIZE - MiB)).equals(before.subarray(-MiB));
    while (!(await fioIsWriting())) expect(fio.child.exitCode, fio.output.stderr).toBeNull();
    for (let rounds = 5 + random.below(30); rounds > 0; rounds--) await round(rounds % 3 === 0);
    await Promise.allSettled([round(true), sleep(random.below(4)).then(() => server.stop("SIGKILL"))]);
    await Promise.allSettled([fio.stop("SIGKILL"), disk.close()]);

    const check = await attempt("qemu-img", ["check", top]);
    expect([0, 3], check.stderr).toContain(check.code);
    // Once as QEMU finds it, and once after a writer has replayed the recovery log.
    let after = before;
    for (const readOnly of [true, false]) {
      after = await closing(await openDisk(top, { readOnly }), readDisk);
      expectSameBytes(after, await qemu.read(top));
      expect(ledger.firstWrongSector(after, 0)).toBeUndefined();
      for (let offset = LEDGER_BYTES; offset < SIZE; offset += BLOCK) {
        const block = after.subarray(offset, offset + BLOCK);
        const isOneOf = (...allowed) => allowed.some((bytes) => bytes.equals(block));
        if (isOneOf(before.subarray(offset, offset + BLOCK), fioBlock(offset), Buffer.alloc(BLOCK))) continue;
        expect.fail(`the block at ${offset} holds what nobody wrote there`);
      }
    }
    before = after;
    if (kill % 2 === 0) {
      await snapshot(top, at(`${kill}.qcow2`));
      top = at(`${kill}.qcow2`);
    }
    // So that fio's first writes show.
    await closing(await openDisk(top), (image) => image.write(SIZE - MiB, before.subarray(-MiB).fill(kill)));
  }
});
