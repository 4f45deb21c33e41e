// Whole runs, with QEMU's tools as the steps.
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { afterEach, expect, test, vi } from "vitest";
import { host } from "../../driver/host/calls.js";
import { MiB } from "../../format/units.js";
import { expectSameBytes, noise } from "../support/bytes.js";
import { flowFolder, io, isRunning, runIn } from "../support/flows.js";
import { qemu } from "../support/qemu.js";

afterEach(() => vi.restoreAllMocks());

const waitFor = (file) => `until [ -e ${file} ]; do sleep 0.02; done`;
const NO_SPACE = Object.assign(new Error("ENOSPC"), { code: "ENOSPC", errno: -28 });

test.for([0, 4 * MiB, 100 * MiB])(
  "with %i bytes of memory, disks pass from step to step and are saved",
  async (memoryBytes) => {
    const at = flowFolder([
      { name: "base", run: io("root", "write -P 1 1M 6M"), writes: { root: { from: "in.qcow2", size: "8M" } } },
      {
        name: "a",
        run: io("a", "write -P 2 1000 3M", "write -z 5M 1M"),
        writes: { a: { from: "root", save: "a.qcow2" } },
      },
      { name: "b", run: io("b", "write -P 3 4M 4M"), writes: { b: { from: "root", save: "b.raw" } } },
      { name: "test", run: `${io("a", "read -P 2 1000 3M")}; ${io("b", "read -P 1 1M 3M")}`, reads: ["a", "b"] },
    ]);
    writeFileSync(at("in.raw"), noise(2 * MiB));
    await qemu.create(at("in.qcow2"), { backing: "in.raw", backingFormat: "raw" });
    const { state, events, space, output } = await runIn(at, { memoryBytes });
    expect({ state, output }).toEqual({ state: "succeeded", output: [] });

    const root = () => Buffer.concat([noise(2 * MiB)], 8 * MiB).fill(1, MiB, 7 * MiB);
    expectSameBytes(
      await qemu.read(at("a.qcow2")),
      root()
        .fill(2, 1000, 1000 + 3 * MiB)
        .fill(0, 5 * MiB, 6 * MiB),
    );
    expectSameBytes(readFileSync(at("b.raw")), root().fill(3, 4 * MiB));
    expectSameBytes(readFileSync(at("in.raw")), noise(2 * MiB));
    await qemu.check(at("a.qcow2"));
    expect(await qemu.info(at("a.qcow2"))).not.toHaveProperty("backing-filename");

    const order = ["ended a", "ended b", "freed root"].map((event) => events.indexOf(event));
    expect(order[2]).toBeGreaterThan(Math.max(order[0], order[1]));
    expect(order[2]).toBeLessThan(events.indexOf("ended test"));
    expect(space.peakMemoryBytes).toBeLessThanOrEqual(memoryBytes);
    expect([space.peakMemoryBytes > 0, space.peakScratchBytes > 0]).toEqual([memoryBytes > 0, memoryBytes < 100 * MiB]);
    expect(readdirSync(at("scratch"))).toEqual([]);
  },
);

test("a chain holds two disks at most, however long it is", async () => {
  const steps = [0, 1, 2, 3, 4].map((n) => ({
    name: `s${n}`,
    run: io(`d${n}`, `read -P ${n} 0 4M`, `write -P ${n + 1} 0 4M`),
    writes: { [`d${n}`]: n === 0 ? { size: "4M" } : { from: `d${n - 1}` } },
  }));
  const { state, space, disks } = await runIn(flowFolder(steps));
  expect([state, space.peakBytes]).toEqual(["succeeded", 8 * MiB]);
  expect(disks.map(({ freedBytes }) => freedBytes)).toEqual(Array(5).fill(4 * MiB));
  expect(space.dataByteSecondsIfKept).toBeGreaterThan(space.dataByteSeconds);
});

test("a step has its own disks and no others, and cannot change what it reads", async () => {
  const at = flowFolder([
    { name: "make", run: io("a", "write -P 7 0 1M"), writes: { a: { size: "1M" }, b: { size: "1M" } } },
    {
      name: "read",
      run: `if ${io("a", "write 0 512")} 2>/dev/null; then exit 1; fi
        ${io("a", "read -P 7 0 1M")}
        [ -S "$SVD_VHOST_a" ]
        env | grep -o '^SVD_[DV][A-Z]*_[a-z]*' | sort
        nbdinfo --list "$SVD_DISK_a" | grep ^export=`,
      reads: ["a"],
    },
  ]);
  vi.stubEnv("SVD_DISK_outer", "of a flow around this one");
  const { state, output } = await runIn(at).finally(vi.unstubAllEnvs);
  expect([state, output]).toEqual(["succeeded", ["read: SVD_DISK_a", "read: SVD_VHOST_a", 'read: export="a":']]);
});

test("a retry gets its inputs again, and fresh outputs", async () => {
  const at = flowFolder([
    { name: "base", run: io("root", "write -P 1 0 1M"), writes: { root: { size: "1M" } } },
    {
      name: "flaky",
      run: `${io("copy", "read -P 1 0 1M", "write -P 2 0 512k")}; ${io("blank", "read -P 0 0 1M", "write -P 3 0 1M")}
        echo try >>tries; [ $(wc -l <tries) = 3 ]`,
      retries: 5,
      writes: { copy: { from: "root", save: "copy.raw" }, blank: { size: "1M" } },
    },
  ]);
  const { state, steps, events, space } = await runIn(at);
  expect([state, steps[1].attempts]).toEqual(["succeeded", 3]);
  expect(events.slice(2, 7)).toEqual([
    "started flaky",
    "retrying flaky",
    "retrying flaky",
    "ended flaky",
    "freed root",
  ]);
  expectSameBytes(readFileSync(at("copy.raw")), Buffer.alloc(MiB, 1).fill(2, 0, MiB / 2));
  expect(space.peakBytes).toBeLessThanOrEqual(4 * MiB);
});

test.for([false, true])("after a failure, with keepGoing %s", async (keepGoing) => {
  const at = flowFolder([
    { name: "bad", run: "(exit 3)\ntouch went-on", retries: 1, writes: { a: { size: "1M", save: "old.raw" } } },
    { name: "apart", run: "true" },
    { name: "after", run: "true", reads: ["a"] },
  ]);
  writeFileSync(at("old.raw"), "as it was");
  const { state, states, steps } = await runIn(at, { jobs: 1, keepGoing });
  expect(state).toBe("failed");
  expect(states).toEqual({ bad: "failed", apart: keepGoing ? "succeeded" : "skipped", after: "skipped" });
  expect(steps[0]).toMatchObject({ attempts: 2, exitCode: 3, error: "exit code 3" });
  expect([readFileSync(at("old.raw"), "utf8"), existsSync(at("went-on"))]).toEqual(["as it was", false]);
});

test("steps run side by side, up to jobs", async () => {
  const at = flowFolder([
    { name: "a", run: `touch a; ${waitFor("c")}` },
    { name: "b", run: waitFor("a") },
    { name: "c", run: "touch c" },
  ]);
  const { state, events } = await runIn(at);
  expect([state, ...events.slice(0, 4)]).toEqual(["succeeded", "started a", "started b", "ended b", "started c"]);
});

test("a step fails if its disk did, whatever its exit code", async () => {
  const at = flowFolder([
    { name: "deaf", run: `${io("a", "write 0 1M")} || true`, writes: { a: { size: "1M", save: "a.raw" } } },
  ]);
  for (const name of ["write", "writeSync"]) {
    vi.spyOn(host, name).mockImplementation(() => {
      throw NO_SPACE;
    });
  }
  const { state, steps } = await runIn(at, { memoryBytes: 0 });
  expect([state, steps[0].exitCode, existsSync(at("a.raw"))]).toEqual(["failed", 0, false]);
  expect(steps[0].error).toMatch(new RegExp(`^disk a failed: ${at("scratch")}: no space`, "i"));
});

test("a save that fails leaves the old file, and fails the flow", async () => {
  const at = flowFolder([
    { name: "a", run: io("a", "write 0 1M"), writes: { a: { size: "1M", save: "tmp/a.qcow2" } } },
  ]);
  writeFileSync(at("tmp/a.qcow2"), "as it was");
  vi.spyOn(host, "sync").mockRejectedValue(NO_SPACE);
  const { state, disks } = await runIn(at);
  expect([state, disks[0].saved, disks[0].error]).toEqual(["failed", undefined, expect.stringContaining("a.qcow2")]);
  expect([readdirSync(at("tmp")), readFileSync(at("tmp/a.qcow2"), "utf8")]).toEqual([["a.qcow2"], "as it was"]);
});

test("a save never goes into the old file, even where a new one cannot be made", async () => {
  const at = flowFolder([{ name: "a", run: "true", writes: { a: { size: "1M", save: "a.raw" } } }]);
  writeFileSync(at("a.raw"), "as it was");
  vi.spyOn(host, "createUnnamed").mockRejectedValue(Object.assign(new Error("EACCES"), { code: "EACCES", errno: -13 }));
  expect([(await runIn(at)).state, readFileSync(at("a.raw"), "utf8")]).toEqual(["failed", "as it was"]);
});

test("what a step leaves running is ended before the next starts, even a daemon", async () => {
  const at = flowFolder([
    {
      name: "starts",
      run: `sleep 200 & echo $! >>pids
        env -i sleep 200 & echo $! >>pids
        setsid -f sh -c 'echo $$ >>pids; touch up; exec sleep 200' >/dev/null 2>&1; ${waitFor("up")}`,
    },
  ]);
  let running = [];
  const onEvent = ({ kind }) => {
    if (kind === "ended") running = readFileSync(at("pids"), "utf8").trim().split("\n").map(isRunning);
  };
  expect((await runIn(at, { onEvent })).state).toBe("succeeded");
  expect(running).toEqual([false, false, false]);
});

test("output comes by whole lines, however it is written", async () => {
  const at = flowFolder([
    { name: "a", run: "printf 'o\\303'; sleep 0.05; printf '\\251\\r'; sleep 0.05; printf '\\n1%%\\rlast'" },
  ]);
  expect((await runIn(at)).output).toEqual(["a: oé", "a: 1%", "a: last"]);
});
