// On a real QEMU with no guest but its firmware. test/interop/checkpoint-guest.test.ts has Linux.
import { once } from "node:events";
import { existsSync, readdirSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { createInterface } from "node:readline";
import { expect, onTestFinished, test, vi } from "vitest";
import { checkpoint, initRepository, listVersions, restore, resume } from "../../src/repository.js";
import { Qmp } from "../../tools/checkpoint/qmp.js";
import { makeLayers, readExport, startDaemonHere } from "../support/daemon.js";
import { MemoryStore } from "../support/memory-store.js";
import { attemptSvd, start, startSvd } from "../support/process.js";
import { scratch } from "../support/scratch.js";

const BARE = ["qemu-system-x86_64", "-m", "16", "-nodefaults", "-display", "none"];
const memoryIn = (path, share = "on") => [
  ...["-object", `memory-backend-file,id=ram,size=16M,mem-path=${path},share=${share}`],
  ...["-machine", "memory-backend=ram"],
];

async function ask(path, ...request) {
  const qmp = await vi.waitFor(() => Qmp.connect(path), 60_000);
  return qmp.execute(...request).finally(() => qmp.close());
}

async function startQemu(at, [program, ...words], name = "qmp") {
  const qemu = start(program, [...words, "-qmp", `unix:${at(name)},server=on,wait=off`], { cwd: at() });
  await Promise.race([ask(at(name), "query-status"), qemu.waitFor(/(?!)/)]);
  return qemu;
}

/** Disks a and b, each named in another of QEMU's ways. */
async function startMachine(more = []) {
  const at = scratch();
  const content = await makeLayers(at, "base.qcow2", "a.qcow2");
  await makeLayers(at, "b.qcow2");
  await makeLayers(at, "other.qcow2");
  await startDaemonHere(at, { a: "a.qcow2", b: "b.qcow2", other: "other.qcow2" });
  const command = [
    ...[
      ...BARE,
      ...memoryIn(at("vm.mem")),
      "-drive",
      `if=virtio,format=raw,file=nbd+unix:///a?socket=${at("nbd.sock")}`,
    ],
    ...["-blockdev", `nbd,node-name=b,server.type=unix,server.path=${at("nbd.sock")},export=b`],
    ...["-device", "virtio-blk,drive=b", ...more],
  ];
  const qemu = await startQemu(at, command);
  const machine = { qmp: at("qmp"), disks: { a: at("a.qcow2"), b: at("b.qcow2") } };
  return { at, content, command, qemu, machine, repository: await initRepository(at("repo")) };
}

async function expectAsBefore(qmp) {
  expect(await ask(qmp, "query-status")).toMatchObject({ status: "running" });
  expect((await ask(qmp, "query-migrate-capabilities")).filter(({ state }) => state)).toEqual([]);
}

async function resumeHere(at, version, folder, options) {
  const copy = await resume(at("repo"), version, at(folder), { stdio: "ignore", ...options });
  onTestFinished(copy.close);
  return copy;
}

test.for([
  [
    "no file for its memory",
    [],
    /needs -object memory-backend-file,id=ram,size=16M,.*share=on -machine memory-backend=ram/,
  ],
  ["a private file", memoryIn("vm.mem", "off"), /needs -object .*share=on/],
  ["a disk of its own", [...memoryIn("vm.mem"), "-drive", "format=raw,file=own.raw"], /also writes to own.raw/],
  [
    "a device that cannot be saved",
    [...memoryIn("vm.mem"), "-device", "nvme,serial=1"],
    /cannot save this machine \(.*nvme/,
  ],
])("a QEMU with %s is told so, and goes on", async ([, words, message]) => {
  const at = scratch();
  writeFileSync(at("own.raw"), Buffer.alloc(4096));
  await startQemu(at, [...BARE, ...words]);
  const repository = await initRepository(new MemoryStore());
  await expect(checkpoint({ qmp: at("qmp"), disks: {} }, repository, { name: "vm" })).rejects.toThrow(message);
  await expectAsBefore(at("qmp"));
});

test("a checkpoint takes just the machine's disks, and the guest goes on before the upload, which may fail", async () => {
  const { at, machine, repository } = await startMachine();
  const attempt = (disks) => checkpoint({ ...machine, disks }, repository, { name: "vm" });
  await expect(attempt({ a: at("a.qcow2") })).rejects.toThrow(/also writes to .*\bb\b/);
  await expect(attempt({ a: at("a.qcow2"), b: at("other.qcow2") })).rejects.toThrow("is not a disk of the machine");
  await expect(attempt({ ...machine.disks, c: at("a.qcow2") })).rejects.toThrow("is named twice");
  await expect(attempt({ ...machine.disks, c: at("base.qcow2") })).rejects.toThrow("no svd serve is writing");
  await expect(attempt({ a: at("a.qcow2"), memory: at("b.qcow2") })).rejects.toThrow("called memory");
  expect(readdirSync(at()).filter((name) => name.includes("@"))).toEqual([]);

  const { store, ...rest } = await initRepository(new MemoryStore());
  const full = store.view(async (operation, key) => {
    if (operation !== "put" || !key.includes("/blocks/")) return;
    await expectAsBefore(machine.qmp);
    throw new Error("no space left");
  });
  await expect(checkpoint(machine, { ...rest, store: full }, { name: "vm" })).rejects.toThrow("no space left");
  expect(await listVersions({ ...rest, store })).toEqual([]);

  await ask(machine.qmp, "stop");
  await attempt(machine.disks);
  expect(await ask(machine.qmp, "query-status")).toMatchObject({ running: false });
});

test.for(["SIGINT", "SIGKILL"])("the guest goes on after a %s in its pause", async (signal) => {
  const { at, machine, repository } = await startMachine();
  // Stands between svd and QEMU, and sends the signal as soon as the guest has stopped.
  const relay = createServer((client) => {
    const monitor = connect(machine.qmp);
    for (const [from, to] of [
      [client, monitor],
      [monitor, client],
    ]) {
      from.on("error", () => {}).on("close", () => to.destroy());
    }
    client.pipe(monitor);
    createInterface(monitor).on("line", (line) => {
      if (JSON.parse(line).event === "STOP") command.child.kill(signal);
      client.write(`${line}\n`);
    });
  });
  onTestFinished(() => void relay.close());
  await once(relay.listen(at("relay")), "listening");
  const command = startSvd("checkpoint --qmp relay --name vm a.qcow2 b.qcow2 repo".split(" "), { cwd: at() });
  expect(await command.exited).toMatchObject(signal === "SIGINT" ? { code: 130 } : { signal });
  await vi.waitFor(() => expectAsBefore(machine.qmp), 60_000);
  expect(await listVersions(repository)).toEqual([]);
});

test("copies share one file of memory, and one with its own can be checkpointed in its turn", async () => {
  const { at, content, command, machine, repository } = await startMachine();
  const { id } = await checkpoint(machine, repository, { name: "vm" });
  const copies = await Promise.all(["one", "two"].map((folder) => resumeHere(at, "vm", folder, { command })));
  for (const copy of copies) {
    expect(copy).toMatchObject({ version: `vm@${id}`, sharedMemory: at(`vm@${id}.memory`) });
    await expectAsBefore(copy.qmp);
    expect((await readExport(copy.disks[0].uri)).equals(content)).toBe(true);
  }
  const asMachine = ({ qmp, disks }) => ({ qmp, disks: Object.fromEntries(disks.map((d) => [d.name, d.overlay])) });
  await expect(checkpoint(asMachine(copies[0]), repository, { name: "child" })).rejects.toMatchObject({
    hint: expect.stringContaining("--own-memory"),
  });

  const third = await resumeHere(at, "vm", "three", { command: "stored", ownMemory: true });
  await checkpoint(asMachine(third), repository, { name: "child" });
  await third.close();
  const grandchild = await resumeHere(at, "child", "four", { command: "stored" });
  await expectAsBefore(grandchild.qmp);
  expect((await readExport(grandchild.disks[0].uri)).equals(content)).toBe(true);

  await restore(repository, "vm", at("files"));
  expect(readdirSync(at("files")).sort()).toEqual(["a.qcow2", "b.qcow2", "memory", "qemu.json", "state"]);
  utimesSync(copies[0].sharedMemory, 1, 1);
  await expect(resumeHere(at, "vm", "five", { command })).rejects.toThrow("has changed since it was restored");
});

test("resume runs nothing unasked, lets no copy at the original's disks, and leaves nothing when it fails", async () => {
  const { at, command, machine, repository } = await startMachine(["-D", "ran.log", "-d", "guest_errors"]);
  await checkpoint(machine, repository, { name: "vm" });
  rmSync(at("ran.log"));
  const { code, stderr } = await attemptSvd(["resume", "repo", "vm", "copy"], { cwd: at() });
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining("--run-stored") });
  expect(existsSync(at("ran.log"))).toBe(false);

  const plain = command.slice(0, -4);
  const otherDisk = ["-drive", `if=virtio,format=raw,file=nbd+unix:///other?socket=${at("nbd.sock")}`];
  for (const [words, message] of [
    [plain.map((word) => word.replace(/nbd\.sock$/, "./nbd.sock")), "does not give QEMU the disk a"],
    [[...plain, ...otherDisk], "which the checkpoint lacks"],
    [plain.with(2, "32"), "QEMU ended with code 1"],
    [[...plain, "-daemonize"], "-daemonize"],
    [[at("no-qemu")], "no-qemu"],
  ]) {
    await expect(resumeHere(at, "vm", "copy", { command: words })).rejects.toThrow(message);
    expect(existsSync(at("copy")), message).toBe(false);
  }
  await expect(resumeHere(at, "vm", "copy", { command: plain, memoryDir: "/proc/new" })).rejects.toThrow("/proc/new");
  await expect(resumeHere(at, "vm", "repo", { command: plain })).rejects.toThrow("is not an empty folder");
  await expect(resumeHere(at, "vm:a", "copy", { command: plain })).rejects.toThrow("is not a checkpoint");
});
