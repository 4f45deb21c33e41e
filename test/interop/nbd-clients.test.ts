import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { KiB, MiB } from "../../format/units.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { MemoryDisk } from "../support/memory-disk.js";
import { EagerDisk, offer, serveDisk } from "../support/nbd.js";
import { run } from "../support/process.js";
import { qemu } from "../support/qemu.js";

const qemuIo = (uri, ...commands) => run("qemu-io", ["-f", "raw", ...commands.flatMap((line) => ["-c", line]), uri]);

test("nbdinfo lists every export with its description, abilities and contexts", async () => {
  const { server, uri } = await serveDisk(new MemoryDisk(Buffer.alloc(MiB)));
  const contexts = { "qemu:allocation-depth": async (_offset, length) => [{ length, flags: 1 }] };
  const disk = new MemoryDisk(Buffer.alloc(1000));
  offer(server, { name: "día 1/a?b", description: "Monday", disk, readOnly: true, contexts });
  const { exports, protocol } = JSON.parse(await run("nbdinfo", ["--list", "--json", uri]));
  expect(protocol).toBe("newstyle-fixed");
  const can = { can_cache: true, can_df: true, can_flush: true, can_fua: true, can_multi_conn: true };
  const sizes = { block_size_minimum: 1, block_size_preferred: 4096, block_size_maximum: 32 * MiB };
  expect(exports).toMatchObject([
    { "export-name": "", "export-size": MiB, ...can, ...sizes, can_trim: true, can_zero: true, can_fast_zero: true },
    {
      "export-name": "día 1/a?b",
      description: "Monday",
      is_read_only: true,
      can_trim: false,
      contexts: ["base:allocation", "qemu:allocation-depth"],
    },
  ]);
  expect(await run("nbdinfo", ["--size", server.uri("día 1/a?b")])).toBe("1000\n");
});

test("nbdinfo maps base:allocation and a context of the caller's", async () => {
  const content = Buffer.alloc(MiB).fill(1, 64 * KiB, 128 * KiB);
  const dirty = async (offset) => [offset < 8192 ? { length: 8192 - offset, flags: 1 } : { length: 2 ** 40, flags: 0 }];
  const exportOptions = { contexts: { "qemu:dirty-bitmap:night": dirty } };
  const { uri } = await serveDisk(new MemoryDisk(content), { exportOptions });
  const map = async (name) =>
    JSON.parse(await run("nbdinfo", [`--map=${name}`, "--json", uri])).map((at) => [at.offset, at.length, at.type]);
  expect(await map("base:allocation")).toEqual([
    [0, 64 * KiB, 3],
    [64 * KiB, 64 * KiB, 0],
    [128 * KiB, MiB - 128 * KiB, 3],
  ]);
  expect(await map("qemu:dirty-bitmap:night")).toEqual([
    [0, 8192, 1],
    [8192, MiB - 8192, 0],
  ]);
});

test.each([
  ["a Unix socket", undefined, 256 * KiB],
  ["TCP", { port: 0 }, 8 * MiB],
])("nbdcopy fills and reads a disk of an odd size over several connections on %s", async (_, address, size) => {
  const content = noise(20 * MiB + 77).fill(0, MiB, 3 * MiB);
  const disk = new EagerDisk(Buffer.alloc(content.length, 0xff));
  const { uri, at, counters } = await serveDisk(disk, { address });
  const flags = ["--connections=4", "--threads=4", `--request-size=${size}`];
  writeFileSync(at("in"), content);
  await run("nbdcopy", [...flags, "--flush", at("in"), uri]);
  expectSameBytes(disk.content, content);
  await run("nbdcopy", [...flags, uri, at("out")]);
  expectSameBytes(readFileSync(at("out")), content);
  expect(counters).toMatchObject({ totalConnections: 8, errors: 0 });
});

test("qemu-io writes, zeroes, discards and reads at any alignment", async () => {
  const disk = new EagerDisk(Buffer.alloc(40 * MiB));
  const { uri } = await serveDisk(disk);
  const changes = ["write -P 1 0 33M", "write -f -P 2 1001 3003", "write -z 5001 777", "write -z -u -n 64k 64k"];
  const output = await qemuIo(uri, ...changes, "flush", "read -P 2 1001 3003", "read -P 1 1M 32M", "discard 35M 1M");
  expect(output).not.toMatch(/fail/);
  const expected = Buffer.alloc(40 * MiB).fill(1, 0, 33 * MiB);
  expected.fill(2, 1001, 4004).fill(0, 5001, 5778);
  expectSameBytes(disk.content, expected.fill(0, 64 * KiB, 128 * KiB));
});

test("qemu-img reads an export whose size is not a multiple of 512", async () => {
  const content = noise(MiB + 123).fill(0, 8192, 65536);
  const { uri } = await serveDisk(new EagerDisk(content));
  expectSameBytes(await qemu.read(uri, "-f", "raw"), Buffer.concat([content], MiB + 512));
});

test.each(["4k", "512-256k"])("fio verifies random writes of %s at depth 32", async (sizes) => {
  const { uri, at, counters } = await serveDisk(new EagerDisk(Buffer.alloc(16 * MiB)));
  const blocks = sizes.includes("-") ? `--bsrange=${sizes}` : `--bs=${sizes}`;
  const job = ["--name=v", "--ioengine=nbd", `--uri=${uri}`, "--rw=randwrite", "--iodepth=32", "--size=16M", blocks];
  await run("fio", [...job, "--verify=crc32c", "--verify_fatal=1"], { cwd: at() });
  const { readBytes, writtenBytes } = counters;
  expect(writtenBytes).toBeGreaterThan(15 * MiB);
  expect(readBytes).toBe(writtenBytes);
});
