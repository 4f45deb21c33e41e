import { existsSync, readFileSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { generateChain } from "../../../bench/generate-chain.js";
import { KiB, MiB } from "../../../format/units.js";
import { serve as serveHere } from "../../../src/index.js";
import { ControlClient } from "../../../tools/control/client.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { makeLayers, readExport, startDaemon, writeExport } from "../../support/daemon.js";
import { attemptSvd, run, SVD, start } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";
import { header, IN, OK } from "../../support/vhost-user.js";
import { attach } from "./device.js";

const LANES = 16;
const LANE_SECTORS = 1000;
const step = fc.record({
  kind: fc.constantFrom("read", "read", "write", "write", "zero", "flush"),
  sector: fc.nat(LANE_SECTORS - 1),
  sectors: fc.oneof(fc.constantFrom(1, 8, 128), fc.integer({ min: 1, max: LANE_SECTORS })),
});

// Lanes end inside clusters, so that first writes race for them. The lowest limit leaves most layers closed.
test.each([
  ["in batches", 4096, []],
  ["with fewer descriptors than layers", 128, []],
  ["without io_uring", 4096, ["--aio=threads"]],
  ["with direct I/O", 128, ["--cache=none"]],
])(
  "requests at once on a deep chain, %s, do what they do to a model, also across snapshots",
  async (_, limit, flags) => {
    const at = scratch();
    const top = await generateChain({ folder: at(), depth: 100, size: 8 * MiB });
    const model = await qemu.read(top);
    const command = [process.execPath, SVD, "serve", "--vhost-user", at("s"), "--control", at("c"), ...flags, top];
    const server = start("prlimit", [`--nofile=${limit}`, ...command]);
    await server.waitFor(/^vhost-user:/);
    const guest = await attach(at("s"), { ramBytes: 32 * MiB });
    let round = 0;
    const runLane = async (steps, lane) => {
      for (const { kind, sector, sectors } of steps) {
        const offset = (lane * LANE_SECTORS + sector) * 512;
        const part = model.subarray(offset, offset + Math.min(sectors, LANE_SECTORS - sector) * 512);
        if (kind === "read") expectSameBytes(await readDisk(guest, offset, part.length), part);
        else if (kind === "write") await guest.write(offset, part.fill(noise(part.length, `${round} ${offset}`)));
        else await (kind === "zero" ? guest.zero(offset, part.fill(0).length) : guest.flush());
      }
    };
    await fc.assert(
      fc.asyncProperty(
        fc.array(fc.array(step, { maxLength: 10 }), { minLength: LANES, maxLength: LANES }),
        async (lanes) => {
          const snapshot = new ControlClient(at("c")).snapshot([{ export: "", newTop: at(`top-${++round}`) }]);
          await Promise.all([snapshot, ...lanes.map(runLane)]);
          await Promise.all(lanes.map(runLane));
          expectSameBytes(await readDisk(guest), model);
        },
      ),
      { numRuns: 6, endOnFailure: true },
    );
    expect(await server.stop()).toMatchObject({ code: 0, stderr: "" });
    await qemu.check(at(`top-${round}`));
    expectSameBytes(await qemu.read(at(`top-${round}`)), model);
  },
);

test("a batch whose pages have left the cache is read all the same, into whole and scattered buffers", async () => {
  const at = scratch();
  const top = await generateChain({ folder: at(), depth: 5, size: 8 * MiB });
  const model = await qemu.read(top);
  await startDaemon(at, "-r", "--vhost-user", "s", top);
  const guest = await attach(at("s"), { ramBytes: 48 * MiB });
  const every = (step) => Array.from({ length: MiB / step }, (_, i) => (i + 1) * step);
  const ragged = [16, 20 * KiB, 21 * KiB, 300 * KiB];
  for (const cuts of [undefined, ragged, every(4 * KiB), every(KiB), undefined]) {
    for (const _cache of ["partly cold", "warm"]) {
      const reads = await Promise.all(
        [...Array(8).keys()].map((i) => guest.request(header(IN, 2048 * i), MiB, { cuts })),
      );
      expect(reads.map(({ status }) => status)).toEqual(Array(8).fill(OK));
      expectSameBytes(Buffer.concat(reads.map(({ data }) => data)), model);
    }
    await run("sh", ["-ec", "for f in *[13].qcow2; do sync $f; dd if=$f iflag=nocache count=0; done"], { cwd: at() });
  }
});

test("both front ends show one disk, with one set of counters", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a", "b");
  const { uri, control, stop } = await startDaemon(at, "--vhost-user", "disk.sock", "b");
  const guest = await attach(at("disk.sock"));
  await writeExport(uri, model, 0, 5);
  await guest.write(8192, model.subarray(8192, 8704).fill(6));
  expectSameBytes(await readDisk(guest), model);
  expectSameBytes(await readExport(uri), model);
  const [status] = (await control.status()).exports;
  expect(status).toMatchObject({ uri, vhostUserPath: at("disk.sock"), counters: { writes: 2, writtenBytes: 4608 } });
  await stop();
  expect(existsSync(at("disk.sock"))).toBe(false);
});

test("the library serves a raw file over vhost-user alone, and a guest cannot make it probe as another format", async () => {
  const at = scratch();
  writeFileSync(at("disk"), noise(MiB));
  const server = await serveHere(at("disk"), { vhostUserPath: at("s") });
  onTestFinished(() => server.close());
  expect(server.uri).toBe(`vhost-user:${at("s")}`);
  const guest = await attach(at("s"));
  const image = readFileSync(await qemu.create(at("image"), { size: "1M" })).subarray(0, 512);
  await expect(guest.write(0, image)).rejects.toThrow("status 1");
  await guest.write(MiB - 512, image);
  expectSameBytes(readFileSync(at("disk")), noise(MiB).fill(image, MiB - 512));
});

test("a throwaway clone keeps its writes through a reboot, and loses them when the machine goes", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  const { control } = await startDaemon(at, "--snapshot", "--vhost-user", "s", "a");
  const guest = await attach(at("s"));
  await guest.write(0, Buffer.alloc(512, 9));
  await guest.reset();
  expectSameBytes(await readDisk(guest), Buffer.from(model).fill(9, 0, 512));
  guest.close();
  await vi.waitFor(async () => expect((await control.status()).exports[0].counters.connections).toBe(0), 60_000);
  expectSameBytes(await readDisk(await attach(at("s"))), model);
});

test.each([
  [["--vhost-user", "s", "a", "b"], "once for each image"],
  [["--vhost-user", "s", "--vhost-user", "s", "a", "b"], "another server is listening"],
  [["--vhost-user", "a", "b"], "is not a socket"],
  [["--vhost-user", "no/s", "a"], "no such file"],
  [["--vhost-user", "s", "--serial", "x".repeat(21), "a"], "at most 20"],
  [["-k", "s", "--serial", "x", "a"], "only a vhost-user disk"],
])("serve %j is refused, and leaves no socket", async (args, reason) => {
  const at = scratch();
  for (const name of ["a", "b"]) await qemu.create(at(name), { size: "1M" });
  const { code, stderr } = await attemptSvd(["serve", ...args], { cwd: at() });
  expect({ code, stderr, socket: existsSync(at("s")) }).toEqual({
    code: 1,
    stderr: expect.stringContaining(reason),
    socket: false,
  });
  await qemu.check(at("a"));
});
