import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { closing } from "../../driver/job.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { KiB, MiB } from "../../format/units.js";
import { create, openDisk } from "../../src/index.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { startDaemon } from "../support/daemon.js";
import { run, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const SNAPSHOTS = 200;
const FIO_BYTES = 2 * MiB;
const LANES = 8;
const SLOTS = 16;
const SLOT_BYTES = 1 * KiB;
const WITNESS_BYTES = LANES * SLOTS * SLOT_BYTES;

/** A second client, which knows when each of its writes was sent and acknowledged. Write n of a lane goes to slot n % SLOTS. */
class Witness {
  sent = Array(LANES).fill(0);
  acknowledged = Array(LANES).fill(0);
  running = true;

  static offsetOf = (lane, count) => ((count % SLOTS) * LANES + lane) * SLOT_BYTES;

  static bytesOf(count) {
    return Buffer.from(new Uint32Array(SLOT_BYTES / 4).fill(count).buffer);
  }

  async write(disk, lane) {
    while (this.running) {
      const count = ++this.sent[lane];
      await disk.write(FIO_BYTES + Witness.offsetOf(lane, count), Witness.bytesOf(count));
      this.acknowledged[lane] = count;
      await sleep(5);
    }
  }

  /** Each lane must show exactly its first n writes, for an n within the bounds. */
  static check(content, least, most, what) {
    const expected = Buffer.alloc(WITNESS_BYTES);
    for (let lane = 0; lane < LANES; lane++) {
      const slots = Array.from({ length: SLOTS }, (_, slot) => content.readUInt32LE(Witness.offsetOf(lane, slot)));
      const last = Math.max(...slots);
      expect(last, `last write of lane ${lane} in ${what}`).toBeGreaterThanOrEqual(least[lane]);
      expect(last, `last write of lane ${lane} in ${what}`).toBeLessThanOrEqual(most[lane]);
      for (let count = Math.max(1, last - SLOTS + 1); count <= last; count++) {
        Witness.bytesOf(count).copy(expected, Witness.offsetOf(lane, count));
      }
    }
    expectSameBytes(content, expected, what);
  }
}

test("under fio --verify, 200 live snapshots, a stream and a drop lose no write and drop no connection", async () => {
  const at = scratch();
  const layer = (i) => at(`${i}.qcow2`);
  await create(layer(0), { format: "qcow2", size: FIO_BYTES + WITNESS_BYTES, options: { clusterSize: 16 * KiB } });
  const { uri, control, stop } = await startDaemon(at, "0.qcow2");
  const counters = async () => (await control.status()).exports[0].counters;

  // Each run writes every block with a pattern of its own, and verifies it while it goes and again at the end.
  const fio = (round, ...flags) =>
    run("fio", [
      ...["--name=guest", "--ioengine=nbd", `--uri=${uri}`, "--rw=randwrite", "--bs=4k", "--iodepth=32"],
      ...[`--size=${FIO_BYTES}`, "--verify=pattern", `--verify_pattern=%o"round ${round}"`, "--verify_fatal=1"],
      ...["--verify_state_save=0", ...flags],
    ]);
  const witness = new Witness();
  let rounds = 0;
  const guest = (async () => {
    // In bursts, which leaves some of the processor to the snapshots.
    while (witness.running) await fio(++rounds, "--loops=4", "--thinktime=20ms", "--thinktime_blocks=64");
  })();
  const client = await connectNbd(uri);
  const writing = Promise.all([guest, ...witness.sent.map((_, lane) => witness.write(client, lane))]);
  writing.catch(() => {});

  const bounds = [];
  for (let i = 0; i < SNAPSHOTS; i++) {
    // fio takes a moment between runs, and no snapshot should have it that easy.
    while ((await counters()).connections < 2) await Promise.race([sleep(5), writing]);
    const least = [...witness.acknowledged];
    await control.snapshot([{ image: layer(i), newTop: layer(i + 1) }]);
    bounds.push([least, [...witness.sent]]);
  }
  const top = layer(SNAPSHOTS);
  await svd(["stream", "--control", at("ctl.sock"), "--base", layer(100), top]);
  await svd(["drop", "--control", at("ctl.sock"), layer(50), "--from", top]);
  witness.running = false;
  await writing;

  // One connection for the witness, and as many for each run of fio as for an undisturbed one.
  const { totalConnections, errors } = await counters();
  await fio(rounds, "--verify_only");
  const perRun = (await counters()).totalConnections - totalConnections;
  expect({ totalConnections, errors }).toEqual({ totalConnections: 1 + rounds * perRun, errors: 0 });
  expect((await control.status()).exports[0]).toMatchObject({ top, depth: 101 });
  await client.close();
  expect((await stop()).code).toBe(0);

  for (const [i, [least, most]] of bounds.entries()) {
    const alone = `json:${JSON.stringify({ driver: "qcow2", backing: null, file: { driver: "file", filename: layer(i) } })}`;
    const read = async () => closing(await openDisk(layer(i), { readOnly: true }), (disk) => readDisk(disk, FIO_BYTES));
    const [content] = await Promise.all([i % 25 ? read() : qemu.read(layer(i)), qemu.check(alone)]);
    Witness.check(content.subarray(-WITNESS_BYTES), least, most, `layer ${i}`);
  }
  await qemu.check(top);
  Witness.check((await qemu.read(top)).subarray(FIO_BYTES), witness.sent, witness.sent, "the top");
});
