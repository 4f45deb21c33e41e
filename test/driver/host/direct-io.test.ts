import { constants, readdirSync, readFileSync, readlinkSync, statSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { DirectPool } from "../../../driver/chain/direct-pool.js";
import { useIoUring } from "../../../driver/host/calls.js";
import { closing } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import { openDisk } from "../../../tools/open/open.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { makeLayers, readExport, startDaemon, writeExport } from "../../support/daemon.js";
import { run, SVD, start } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const SIZE = 2 * MiB + 512;

/** Neighbouring ranges, all changed at once, so that they share blocks. */
const burst = fc.record({
  offset: fc.oneof(
    fc.nat(SIZE),
    fc.nat(9000).map((back) => SIZE - back),
  ),
  parts: fc.array(fc.tuple(fc.oneof(fc.nat(700), fc.constantFrom(512, 4096), fc.nat(1200 * KiB)), fc.boolean()), {
    maxLength: 8,
  }),
});

test.each([
  ["raw", undefined],
  ["qcow2", "cluster_size=512"],
  ["qcow2", "extended_l2=on"],
])("direct I/O on %s (%s) takes any alignment, also from requests that share a block", async (format, options) => {
  expect(await useIoUring()).toBe(true);
  const at = scratch();
  const model = noise(SIZE);
  writeFileSync(at("base"), model);
  const image = options ? await qemu.create(at("top"), { backing: "base", backingFormat: "raw", options }) : at("base");
  const notices = [];
  const pool = new DirectPool(undefined, (message) => notices.push(message));
  await closing(await openDisk(image, { pool, format }), (disk) =>
    fc.assert(
      fc.asyncProperty(burst, async ({ offset, parts }) => {
        let end = offset;
        await Promise.all(
          parts.map(([length, zero]) => {
            const [start, part] = [end, model.subarray(end, end + length)];
            end += part.length;
            if (zero) return disk.zero(start, part.fill(0).length);
            noise(length, start).copy(part);
            return disk.write(start, part);
          }),
        );
        const from = Math.max(0, offset - 5000);
        expectSameBytes(
          await readDisk(disk, from, Math.min(SIZE, end + 5000) - from),
          model.subarray(from, end + 5000),
        );
      }),
      { numRuns: 40 },
    ),
  );
  expect(notices).toEqual([]);
  expect(statSync(at("base")).size).toBe(SIZE);
  expectSameBytes(await qemu.read(image, "-f", format), model);
  if (options) await qemu.check(image);
});

/** What a process has open, with the flags. */
function openFiles(pid) {
  const flagsOf = (fd) =>
    Number.parseInt(/flags:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/fdinfo/${fd}`, "utf8"))[1], 8);
  const entry = (fd) => {
    try {
      return [[readlinkSync(`/proc/${pid}/fd/${fd}`), flagsOf(fd)]];
    } catch {
      // The socket of a client that has just left.
      return [];
    }
  };
  return new Map(readdirSync(`/proc/${pid}/fd`).flatMap(entry));
}

test.each([
  [["--cache=none"], true, true],
  [["-n", "--aio=threads"], true, false],
  [[], false, true],
])(
  "serve %j opens every layer, new tops too, with O_DIRECT: %s, and uses io_uring: %s",
  async (flags, direct, ring) => {
    const at = scratch();
    const model = await makeLayers(at, "a", "b");
    const { uri, child, control, stop } = await startDaemon(at, ...flags, "b");
    await writeExport(uri, model, 100, 7);
    await control.snapshot([{ export: "", newTop: at("c") }]);
    await writeExport(uri, model, 70_000, 8);
    expectSameBytes(await readExport(uri), model);
    const files = openFiles(child.pid);
    const isDirect = ([path, flags]) =>
      path.startsWith(at()) && !/\.log|\.sock/.test(path) ? [(flags & constants.O_DIRECT) !== 0] : [];
    expect([...files].flatMap(isDirect)).toEqual([direct, direct, direct]);
    expect(files.has("anon_inode:[io_uring]")).toBe(ring);
    expect((await stop()).code).toBe(0);
    expectSameBytes(await qemu.read(at("c")), model);
    await qemu.check(at("c"));
  },
);

test("where io_uring is forbidden, the thread pool does the work", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  const forbid = ["-D", "-o", at("trace"), "-e", "trace=io_uring_setup", "-e", "inject=io_uring_setup:error=EPERM"];
  const server = start("strace", [...forbid, process.execPath, SVD, "serve", "-n", "-k", at("s"), at("a")]);
  const [uri] = await server.waitFor(/^nbd.*(?=\n)/m);
  await writeExport(uri, model, 100, 7);
  await run("nbdcopy", [uri, at("copy")]);
  expectSameBytes(readFileSync(at("copy")), model);
  expect(await server.stop()).toMatchObject({ code: 0, stderr: "" });
  expect(readFileSync(at("trace"), "utf8")).toMatch(/EPERM.*INJECTED/);
});
