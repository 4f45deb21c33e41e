// Failures that the manual pages allow for, and that an ordinary test machine never shows.
import * as fs from "node:fs";
import { constants } from "node:os";
import { getSystemErrorName } from "node:util";
import { afterEach, expect, onTestFinished, test, vi } from "vitest";
import { host } from "../../../driver/host/calls.js";
import { Descriptor } from "../../../driver/host/descriptor.js";
import { HostFile } from "../../../driver/host/file.js";
import { linux } from "../../../driver/host/syscalls.js";
import { RawDisk } from "../../../driver/raw-disk.js";
import { FolderStore } from "../../../repository/store/folder.js";
import { create } from "../../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { FLUSH, RawPeer, serveDisk } from "../../support/nbd.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

vi.mock("node:fs", async (original) => {
  const real = await original();
  return { ...real, fsync: vi.fn(real.fsync) };
});
afterEach(() => {
  vi.restoreAllMocks();
  fs.fsync.mockReset();
});

/** As Node would throw it. */
function systemError(name) {
  const errno = -constants.errno[name];
  return Object.assign(new Error(name), { errno, code: getSystemErrorName(errno) });
}

function rawDisk(content) {
  const path = scratch()("disk.raw");
  fs.writeFileSync(path, content);
  const disk = new RawDisk(new HostFile(path, "write"));
  onTestFinished(() => disk.file.close());
  return disk;
}

test("a host that is over its quota tells an NBD client ENOSPC, on which QEMU pauses its guest", async () => {
  const peer = await RawPeer.attach((await serveDisk(rawDisk(noise(4096)))).socketPath);
  vi.spyOn(host, "sync").mockRejectedValue(systemError("EDQUOT"));
  expect((await peer.call(FLUSH)).error).toBe(28);
});

test("an fallocate that a signal interrupts is made again", async () => {
  const disk = rawDisk(noise(8192));
  vi.spyOn(host, "fallocate").mockRejectedValueOnce(systemError("EINTR"));
  await disk.zero(0, 4096);
  expectSameBytes(await readDisk(disk), noise(8192).fill(0, 0, 4096));
});

test("a block device makes no promise to zero quickly and keep its space", async () => {
  const disk = rawDisk(noise(8192));
  disk.file.descriptor.state.isDevice = true;
  vi.spyOn(host, "fallocate").mockResolvedValue();
  await expect(disk.zero(0, 4096, { keepAllocated: true, fastOnly: true })).rejects.toMatchObject({
    code: "UNSUPPORTED",
  });
  expect(host.fallocate).not.toHaveBeenCalled();
});

test("images and repositories can live where folders cannot be flushed, but a flush that fails counts", async () => {
  const at = scratch();
  const store = new FolderStore(at("repository"));
  fs.fsync.mockImplementation((_, done) => done(systemError("EINVAL")));
  await create(at("a.qcow2"), { format: "qcow2", size: 2 ** 20 });
  await qemu.check(at("a.qcow2"));
  await store.put("a/b", noise(10));
  expectSameBytes(await store.get("a/b"), noise(10));

  fs.fsync.mockImplementation((_, done) => done(systemError("EIO")));
  await expect(create(at("b.qcow2"), { format: "qcow2", size: 2 ** 20 })).rejects.toMatchObject({ code: "IO" });
  await expect(store.put("a/c", noise(10))).rejects.toMatchObject({ code: "IO" });
});

test("a file on which a file server holds a lease is waited for", () => {
  const { open } = host;
  vi.spyOn(host, "open").mockImplementation((path, flags, mode) => {
    if (flags & fs.constants.O_NONBLOCK) throw systemError("EAGAIN");
    return open(path, flags, mode);
  });
  expect(rawDisk(noise(4096)).file.size).toBe(4096);
});

test("a reopened file is locked again where a mapping keeps no locks, as on overlayfs", () => {
  const path = scratch()("base.raw");
  fs.writeFileSync(path, noise(4096));
  vi.spyOn(linux, "pin").mockReturnValue(() => {});
  const reader = new HostFile(path, "read");
  onTestFinished(() => reader.close());
  while (Descriptor.closeOneIdle());

  const writer = new HostFile(path, "write");
  expect(() => reader.allocatedBytes()).toThrow(/locked/);
  writer.close();
  reader.allocatedBytes();
  expect(() => new HostFile(path, "write")).toThrow(/locked/);
});
