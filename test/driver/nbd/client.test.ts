import { existsSync, readFileSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { allExtents } from "../../../driver/disk.js";
import { connectNbd } from "../../../driver/nbd/client.js";
import { SvdError } from "../../../format/error.js";
import { GiB, isZero, KiB, MiB } from "../../../format/units.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { EagerDisk, gate, serveDisk } from "../../support/nbd.js";
import { start } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const SIZE = 512 * KiB;

/** Starts qemu-nbd or nbdkit on a Unix socket. Each writes its PID file once it listens. */
async function peer(program, ...args) {
  const at = scratch();
  const common = program === "nbdkit" ? ["-f", "-U", at("s"), "-P"] : ["-t", "-k", at("s"), "--pid-file"];
  const server = start(program, [...common, at("pid"), ...args]);
  await vi.waitFor(() => expect(existsSync(at("pid")), server.output.stderr).toBe(true), { timeout: 60_000 });
  return { ...server, uri: `nbd+unix:///?socket=${at("s")}` };
}

const strictBlocks = ["blocksize-minimum=4096", "blocksize-maximum=65536", "blocksize-error-policy=error"];
const servers = {
  "our server": (size) => serveDisk(new EagerDisk(Buffer.alloc(size))),
  "qemu-nbd": async (size) => peer("qemu-nbd", "--discard=unmap", await qemu.create(scratch()("a.qcow2"), { size })),
  nbdkit: (size) => peer("nbdkit", "memory", size),
  "nbdkit with strict block sizes": (size) =>
    peer("nbdkit", "--filter=blocksize-policy", "memory", size, ...strictBlocks),
  "nbdkit without structured replies or zeroing": (size) =>
    peer("nbdkit", "--no-sr", "--filter=nozero", "memory", size),
  "nbdkit without fixed newstyle": (size) => peer("nbdkit", "--mask-handshake=0", "memory", size),
};

async function listExtents(disk, offset, length) {
  const extents = [];
  for await (const extent of allExtents(disk, offset, length)) extents.push(extent);
  return extents;
}

describe.each(Object.keys(servers))("against %s", (name) => {
  test("changes of any alignment, side by side in flight, read back as from a plain buffer", async () => {
    const disk = await connectNbd((await servers[name](SIZE)).uri);
    const model = Buffer.alloc(SIZE);
    const length = fc.oneof(fc.nat(600), fc.nat(9000), fc.nat(150 * KiB));
    const steps = fc.array(fc.tuple(fc.constantFrom("write", "zero", "discard", "skip"), length), { maxLength: 12 });
    let seed = 0;
    const property = fc.asyncProperty(fc.nat(SIZE), steps, async (first, changes) => {
      let next = first;
      const work = changes.map(async ([kind, wanted]) => {
        const [offset, length] = [next, Math.min(wanted, SIZE - next)];
        next += length;
        const content = kind === "write" ? noise(length, ++seed) : Buffer.alloc(length);
        if (kind === "skip")
          return expectSameBytes(await readDisk(disk, offset, length), model.subarray(offset, offset + length));
        content.copy(model, offset);
        if (kind === "discard") await disk.discard(offset, length);
        await (kind === "write" ? disk.write(offset, content) : disk.zero(offset, length));
      });
      await Promise.all(work);
      expectSameBytes(await readDisk(disk), model);
      let at = first;
      for (const extent of await listExtents(disk, first, next - first)) {
        expect(extent.offset).toBe(at);
        at += extent.length;
        if (extent.zero) expect(isZero(model, extent.offset, at)).toBe(true);
      }
      expect(at).toBe(next);
    });
    await fc.assert(property, { numRuns: 25, endOnFailure: true });
    await disk.close();
  });
});

test("the holes of a large qcow2 are found and zeroed through qemu-nbd, past 32 bits", async () => {
  const image = await qemu.create(scratch()("a.qcow2"), { size: "10G" });
  await qemu.io(image, "write -P 7 5G 128k");
  const disk = await connectNbd((await peer("qemu-nbd", "--discard=unmap", image)).uri);
  const dataIn = async () => (await listExtents(disk)).filter(({ zero }) => !zero);
  expect(await dataIn()).toEqual([{ offset: 5 * GiB, length: 128 * KiB, data: true, zero: false }]);
  expectSameBytes(await readDisk(disk, 5 * GiB - 3, 6), Buffer.of(0, 0, 0, 7, 7, 7));
  await disk.zero(0, disk.size, { fastOnly: true });
  expect(await dataIn()).toEqual([]);
  await disk.close();
});

test("the last bytes of a file of an odd size are written and read through nbdkit", async () => {
  const file = scratch()("odd.raw");
  const content = noise(1300);
  writeFileSync(file, content);
  const disk = await connectNbd((await peer("nbdkit", "file", file)).uri);
  await disk.write(1000, content.fill(9, 1000).subarray(1000));
  expectSameBytes(await readDisk(disk), content);
  await disk.close();
  expectSameBytes(readFileSync(file), content);
});

test("a transfer longer than any one request works over TCP, and closing flushes it", async () => {
  const served = new MemoryDisk(Buffer.alloc(34 * MiB));
  const { uri, counters } = await serveDisk(served, { address: { port: 0 } });
  const disk = await connectNbd(uri);
  const content = noise(served.size);
  await disk.write(0, content);
  expectSameBytes(await readDisk(disk), content);
  await disk.close();
  expect(counters).toMatchObject({ writes: 2, reads: 2, flushes: 1 });
  await expect(readDisk(disk, 0, 1)).rejects.toThrow("closed");
});

test("many requests are in flight at once", async () => {
  const served = new MemoryDisk(noise(SIZE));
  const reads = gate(served, "read");
  const disk = await connectNbd((await serveDisk(served)).uri);
  const blocks = Promise.all(Array.from({ length: 128 }, (_, index) => readDisk(disk, index * 4096, 4096)));
  await vi.waitFor(() => expect(reads.calls).toBe(64), { timeout: 60_000 });
  reads.open();
  expectSameBytes(Buffer.concat(await blocks), served.content);
  await disk.close();
});

test("a quick zeroing that the server cannot promise changes nothing", async () => {
  for (const mode of ["fastzeromode=none", "fastzeromode=slow"]) {
    const { uri } = await peer("nbdkit", "--filter=nozero", "memory", SIZE, "zeromode=emulate", mode);
    const disk = await connectNbd(uri);
    await disk.write(0, noise(4096));
    await expect(disk.zero(1, 4000, { fastOnly: true })).rejects.toMatchObject({ code: "UNSUPPORTED" });
    expectSameBytes(await readDisk(disk, 0, 4096), noise(4096));
    await disk.close();
  }
});

test("a server's error fails one request, with its meaning, and the connection goes on", async () => {
  const served = new MemoryDisk(noise(SIZE));
  served.write = () => Promise.reject(new SvdError("NO_SPACE", "full"));
  const { uri } = await serveDisk(served);
  const disk = await connectNbd(uri);
  await expect(disk.write(5, noise(9))).rejects.toMatchObject({ code: "NO_SPACE", file: uri });
  expectSameBytes(await readDisk(disk), served.content);
  await disk.close();
});

test("when the server is killed, requests in flight, later ones and an unflushed close all fail", async () => {
  const server = await peer("nbdkit", "--filter=delay", "memory", SIZE, "rdelay=600");
  const disk = await connectNbd(server.uri);
  await disk.write(0, noise(512));
  const lost = { code: "UNAVAILABLE", file: server.uri };
  await Promise.all([expect(readDisk(disk)).rejects.toMatchObject(lost), server.stop("SIGKILL")]);
  await expect(disk.write(0, noise(512))).rejects.toMatchObject(lost);
  await expect(disk.close()).rejects.toMatchObject(lost);
});

test("a read-only export is refused to a caller that means to write", async () => {
  const { uri } = await serveDisk(new MemoryDisk(noise(SIZE), { readOnly: true }));
  await expect(connectNbd(uri, { readOnly: false })).rejects.toMatchObject({ code: "READ_ONLY", file: uri });
  const disk = await connectNbd(uri);
  await expect(disk.zero(0, 1)).rejects.toMatchObject({ code: "READ_ONLY" });
  await disk.close();
});

test("each way of not connecting has its own error", async () => {
  const { server, at } = await serveDisk(new MemoryDisk(noise(SIZE)));
  const failure = (uri) => connectNbd(uri).catch(({ code, message }) => `${code} ${message.replace(`${uri}: `, "")}`);
  expect(await failure(server.uri("other"))).toMatch(/^NOT_FOUND the server has no such export/);
  expect(await failure(`nbd+unix:///?socket=${at("none")}`)).toMatch(/^NOT_FOUND no such file/);
  expect(await failure(`nbd+unix:///?socket=${at("x".repeat(200))}`)).toMatch(/^INVALID_ARGUMENT .*socket's path/);
  expect(await failure(`nbds+unix:///?socket=${at("nbd.sock")}`)).toMatch(/^UNSUPPORTED .*TLS/);
  expect(await failure((await peer("nbdkit", "--oldstyle", "memory", SIZE)).uri)).toMatch(/^UNSUPPORTED .*oldstyle/);
});
