import { mkdirSync, readFileSync, renameSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import { LayerPool } from "../../../driver/chain/layer-pool.js";
import { host } from "../../../driver/host/calls.js";
import { closing } from "../../../driver/job.js";
import { AUTOCLEAR, decodeHeader } from "../../../format/qcow2/header.js";
import { KiB, MiB } from "../../../format/units.js";
import { info } from "../../../tools/inspect/info.js";
import { commit } from "../../../tools/merge/commit.js";
import { drop } from "../../../tools/merge/drop.js";
import { rebase } from "../../../tools/merge/rebase.js";
import { stream } from "../../../tools/merge/stream.js";
import { create } from "../../../tools/new-image/create.js";
import { openChain } from "../../../tools/open/open.js";
import { snapshot } from "../../../tools/snapshot/snapshot.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

/** Snapshots with the given names, base first. Each holds a megabyte of its own, and hides half of the one before. */
async function chainOf(at, ...names) {
  const paths = names.map((name) => at(name));
  const content = Buffer.alloc(6 * MiB);
  for (const [i, path] of paths.entries()) {
    await (i === 0 ? create(path, { format: "qcow2", size: content.length }) : snapshot(paths[i - 1], path));
    const bytes = noise(1.5 * MiB, i);
    await closing(await openChain(path), (disk) => disk.write(i * MiB, bytes));
    bytes.copy(content, i * MiB);
  }
  return { paths, content };
}

const backingOf = async (path) => (await qemu.info(path))["backing-filename"];

/** Fails every write to a file with ENOSPC until the result is called. */
function fillDiskOf(path) {
  const real = { write: host.write, writeSync: host.writeSync };
  const { ino } = statSync(path);
  for (const name of Object.keys(real)) {
    host[name] = (fd, ...rest) => {
      if (statSync(`/proc/self/fd/${fd}`).ino === ino) throw Object.assign(new Error("full"), { code: "ENOSPC" });
      return real[name](fd, ...rest);
    };
  }
  return () => Object.assign(host, real);
}

test("drop changes the child alone, so a clone of the dropped layer reads as before", async () => {
  const at = scratch();
  const { paths, content } = await chainOf(at, "a", "b", "c", "d");
  await snapshot(at("b"), at("clone"));
  const [a, b, clone, c] = [
    readFileSync(at("a")),
    readFileSync(at("b")),
    await qemu.read(at("clone")),
    await qemu.read(at("c")),
  ];
  await drop("b", at("d"));
  expect(await backingOf(at("c"))).toBe("a");
  expectSameBytes(readFileSync(at("a")), a);
  expectSameBytes(readFileSync(at("b")), b);
  expectSameBytes(await qemu.read(at("clone")), clone);
  expectSameBytes(await qemu.read(at("c")), c);
  expectSameBytes(await qemu.read(at("d")), content);
  for (const path of paths.slice(2)) expect((await info(path)).svd.index).toBe("valid");
});

test("commit empties the image and gives its space back, unless told to keep it", async () => {
  const at = scratch();
  const { content } = await chainOf(at, "a", "b", "c");
  const depthsOfC = async () => JSON.parse(await qemu.img("map", "--output=json", at("c"))).map(({ depth }) => depth);
  await commit(at("c"), { keep: true });
  expect(await depthsOfC()).toContain(0);
  await commit(at("c"));
  expect(await depthsOfC()).not.toContain(0);
  expect(statSync(at("c")).size).toBeLessThan(MiB);
  expectSameBytes(await qemu.read(at("b")), content);
});

test("names stay relative across folders, and absolute if one on the way was", async () => {
  const at = scratch();
  for (const folder of ["old/x", "old/y", "old/z"]) mkdirSync(at(folder), { recursive: true });
  const { content } = await chainOf(at, "old/x/a", "old/x/b", "old/y/c", "old/z/d", "old/z/e");
  await drop(at("old/y/c"), at("old/z/e"));
  renameSync(at("old"), at("new"));
  expect(await backingOf(at("new/z/d"))).toBe("../x/b");
  await rebase(at("new/z/d"), { backing: at("new/x/b"), unsafe: true });
  await stream(at("new/z/e"), { base: "a" });
  expect(await backingOf(at("new/z/e"))).toBe(at("new/x/a"));
  expectSameBytes(await qemu.read(at("new/z/e")), content);
});

test("a layer that is missing, misplaced or ambiguous is refused", async () => {
  const at = scratch();
  mkdirSync(at("x"));
  await chainOf(at, "x/disk", "x/b", "disk", "top");
  await expect(stream(at("top"), { base: "nowhere" })).rejects.toMatchObject({ code: "NOT_FOUND" });
  await expect(drop(at("top"), at("top"))).rejects.toThrow("is not below");
  await expect(commit(at("top"), { top: at("x/b"), base: at("disk") })).rejects.toThrow("is not below");
  await expect(commit(at("top"), { base: "disk" })).rejects.toThrow("could be");
  await expect(commit(at("x/disk"))).rejects.toThrow("no backing file");
  await expect(stream(at("top"), { speed: -1 })).rejects.toThrow("invalid speed");
});

test("rebase -u follows a moved base and indexes the new chain, but makes no loop", async () => {
  const at = scratch();
  const { content } = await chainOf(at, "a", "b", "c");
  renameSync(at("b"), at("moved"));
  await rebase(at("c"), { backing: "not yet", backingFormat: "qcow2", unsafe: true });
  expect(await backingOf(at("c"))).toBe("not yet");
  await rebase(at("c"), { backing: "moved", backingFormat: "qcow2", unsafe: true });
  expect((await info(at("c"))).svd.index).toBe("valid");
  for (const unsafe of [true, false]) {
    await expect(rebase(at("a"), { backing: "c", backingFormat: "qcow2", unsafe })).rejects.toThrow(
      "its own backing chain",
    );
  }
  expectSameBytes(await qemu.read(at("c")), content);
});

test("stream from a remote base drops its name only at the end, and a second run fetches only the rest", async () => {
  const path = scratch()("overlay");
  const content = noise(8 * MiB);
  let fetched = 0;
  const openRemote = async () => {
    const disk = new MemoryDisk(Buffer.from(content));
    const read = (offset, target) => {
      fetched += target.length;
      return MemoryDisk.prototype.read.call(disk, offset, target);
    };
    return Object.assign(disk, { read, tryRead: () => false });
  };
  await create(path, { backing: "svd-repo:app", backingFormat: "raw", size: content.length, unsafe: true });
  await expect(commit(path, { openRemote })).rejects.toMatchObject({ code: "READ_ONLY" });
  const stop = new AbortController();
  const job = { openRemote, speed: 1000 * MiB, signal: stop.signal, onProgress: ({ done }) => done && stop.abort() };
  await expect(stream(path, job)).rejects.toMatchObject({ code: "CANCELLED" });
  expect(await backingOf(path)).toBe("svd-repo:app");
  await stream(path, { openRemote });
  expect(fetched).toBe(content.length);
  expectSameBytes(await qemu.read(path), content);
});

test("a layer that another export reads is not written to, until that export has gone", async () => {
  const at = scratch();
  const { content } = await chainOf(at, "a", "b", "c");
  const pool = new LayerPool();
  await closing(await openChain(at("c"), { pool }), async (disk) => {
    for (const readerPool of [pool, undefined]) {
      await closing(await openChain(at("b"), { pool: readerPool, readOnly: true }), async () => {
        await expect(commit(disk)).rejects.toMatchObject({ code: "LOCKED" });
        await expect(drop("a", disk)).rejects.toMatchObject({ code: "LOCKED" });
      });
    }
    await commit(disk);
    expect(disk.path).toBe(at("b"));
    // The former top is let go of at once.
    await closing(await openChain(at("c"), { topOnly: true }), async () => {});
  });
  expectSameBytes(await qemu.read(at("b")), content);
});

test("a running job refuses another at once, and closing the disk cancels it", async () => {
  const at = scratch();
  const { content } = await chainOf(at, "a", "b");
  const disk = await openChain(at("b"));
  const running = stream(disk, { speed: 1 }).catch((error) => error.code);
  await expect(commit(disk)).rejects.toThrow("a stream is running");
  await disk.close();
  expect(await running).toBe("CANCELLED");
  expectSameBytes(await qemu.read(at("b")), content);
});

test.for([
  ["stream", (disk, job) => stream(disk, job), "c"],
  ["drop", (disk, job) => drop("a", disk, job), "b c"],
  ["commit", (disk, job) => commit(disk, { ...job, base: "a" }), "a c"],
  ["commit from the middle", (disk, job) => commit(disk, { ...job, top: "b" }), "a c"],
])("snapshots interrupt a %s, which goes on and ends", async ([, start, left]) => {
  const at = scratch();
  const { content } = await chainOf(at, "a", "b", "c");
  const states = new Map();
  const disk = await openChain(at("c"));
  let onProgress = () => {};
  const started = new Promise((resolve) => {
    onProgress = resolve;
  });
  let ended = false;
  // At this speed, only an interruption gets the job to its next piece.
  const job = start(disk, { speed: 1, onProgress }).finally(() => {
    ended = true;
  });
  await started;
  const tops = [];
  while (!ended) {
    await disk.write(
      tops.length * 4096,
      content.fill(tops.length + 1, tops.length * 4096).subarray(tops.length * 4096),
    );
    states.set(disk.path, Buffer.from(content));
    tops.push(`top${tops.length}`);
    await snapshot(disk, at(tops.at(-1)));
    expect(tops.length).toBeLessThan(20);
  }
  await job;
  await disk.close();
  const chain = await qemu.info(at(tops.at(-1)), "--backing-chain");
  expect(chain.map(({ filename }) => filename).reverse()).toEqual(
    [...left.split(" "), ...tops].map((name) => at(name)),
  );
  for (const [path, state] of states) expectSameBytes(await qemu.read(path), state, path);
  for (const { filename } of chain) await qemu.check(filename);
  expect((await info(at(tops.at(-1)))).svd.index).toBe("valid");
});

test("before a commit writes to the base, no index can be believed, whatever the file times say", async () => {
  const at = scratch();
  await chainOf(at, "a", "b", "c");
  const headerOf = (name) => decodeHeader(readFileSync(at(name))).header;
  const before = readFileSync(at("a")).subarray(0, 512);
  const reports = [];
  const onProgress = () => {
    reports.push({ flag: headerOf("c").autoclear & AUTOCLEAR.svdIndex, head: readFileSync(at("a")).subarray(0, 512) });
  };
  expect(headerOf("c").autoclear & AUTOCLEAR.svdIndex).not.toBe(0n);
  await closing(await openChain(at("c")), (disk) => commit(disk, { base: "a", onProgress }));
  expect(reports[0].flag).toBe(0n);
  expect(reports[0].head).not.toEqual(before);
});

test("the base durably holds every flushed write from beforePivot on, and a failing hook keeps the old top", async () => {
  const at = scratch();
  const { content } = await chainOf(at, "a", "b");
  await closing(await openChain(at("b")), async (disk) => {
    const beforePivot = async () => {
      noise(100 * KiB, "late").copy(content, 5 * MiB);
      await disk.write(5 * MiB, noise(100 * KiB, "late"));
      await disk.flush();
      expectSameBytes(await qemu.read(at("a"), "-U"), content);
      throw new Error("not recorded");
    };
    await expect(commit(disk, { beforePivot })).rejects.toThrow("not recorded");
    expect(disk.path).toBe(at("b"));
    await disk.write(0, content.fill(9, 0, 512).subarray(0, 512));
  });
  expectSameBytes(await qemu.read(at("b")), content);
});

test("a full disk under the base fails the commit but not the guest, and the commit can be run again", async () => {
  const at = scratch();
  const { content } = await chainOf(at, "a", "b", "c");
  await closing(await openChain(at("c")), async (disk) => {
    let [makeRoom, written] = [undefined, undefined];
    const onProgress = ({ done }) => {
      if (done === 0 || makeRoom) return;
      makeRoom = fillDiskOf(at("a"));
      written = disk.write(5 * MiB, content.fill(8, 5 * MiB).subarray(5 * MiB));
    };
    const failed = commit(disk, { base: "a", onProgress }).finally(() => makeRoom());
    await expect(failed).rejects.toMatchObject({ code: "NO_SPACE" });
    await written;
    expectSameBytes(await readDisk(disk), content);
    await commit(disk, { base: "a" });
  });
  expectSameBytes(await qemu.read(at("a")), content);
  await qemu.check(at("a"));
});

test("internal snapshots that would change stop stream and drop, and get a warning from commit", async () => {
  const at = scratch();
  await chainOf(at, "a", "b", "c");
  await qemu.img("snapshot", "-c", "kept", at("c"));
  await expect(stream(at("c"))).rejects.toThrow("internal snapshots");
  await expect(drop("b", at("c"))).rejects.toThrow("internal snapshots");
  const notices = [];
  await commit(at("c"), { onNotice: (notice) => notices.push(notice) });
  expect(notices).toEqual([expect.stringContaining("internal snapshots")]);
  await qemu.check(at("c"));
});

test("stream leaves a dirty bitmap clean, and commit marks what it changed in the base", async () => {
  const at = scratch();
  await chainOf(at, "a", "b", "c");
  for (const name of ["a", "c"]) await qemu.img("bitmap", "--add", at(name), "changes");
  const dirtyRanges = async (path) =>
    closing(await openChain(path), async ({ state, size }) => [
      ...(await state.writer.bitmaps.bits("changes")).ranges(0, size),
    ]);
  await stream(at("c"), { base: "a" });
  expect(await dirtyRanges(at("c"))).toEqual([]);
  await commit(at("c"));
  expect(await dirtyRanges(at("a"))).toEqual([{ offset: MiB, length: 2.5 * MiB }]);
});
