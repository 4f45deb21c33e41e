// Snapshots, prunes and resizes of disks that are being served.
import { chmodSync, chownSync, statSync } from "node:fs";
import { createServer } from "node:net";
import { createInterface } from "node:readline";
import { expect, onTestFinished, test, vi } from "vitest";
import { host } from "../../driver/host/calls.js";
import { closing } from "../../driver/job.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { MiB } from "../../format/units.js";
import { firstWaitMs } from "../../server/control/schedule.js";
import { create, history, prune, resize, rollback, takeSnapshot } from "../../src/index.js";
import { controlAddressOf } from "../../tools/control/address.js";
import { openChain } from "../../tools/open/open.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { readExport, startDaemonHere, withClient, writeExport } from "../support/daemon.js";
import { diskWith, expectHistory, filesIn, namesOf, scribble } from "../support/history.js";
import { attempt, attemptSvd, run, serve, start, startSvd, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";
import { VhostGuest } from "../support/vhost-user.js";

const NOBODY = { uid: 65534, gid: 65534 };
const eventually = (claim) => vi.waitFor(claim, { timeout: 120_000, interval: 20 });

/** A guest agent. `answer` may act on a command, and may return a reply in place of the usual one. */
async function startAgent(path, answer = () => {}) {
  const commands = [];
  const server = createServer(async (socket) => {
    // What an earlier client left unread.
    socket.on("error", () => {}).write('{"return": 1}\n{"error": {"desc": "old"}}\n');
    for await (const line of createInterface({ input: socket })) {
      const { execute, arguments: given } = JSON.parse(line);
      const command = execute.replace("guest-fsfreeze-", "");
      if (!given) commands.push(command);
      socket.write(
        `${JSON.stringify(given ? { return: given.id } : ((await answer(command, socket)) ?? { return: 1 }))}\n`,
      );
    }
  });
  await new Promise((resolve) => server.listen(path, resolve));
  onTestFinished(() => void server.close());
  return commands;
}

test("commands find a server that has no control socket, and a killed one loses nothing", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a"]);
  const here = (line) => svd(line.split(" "), { cwd: at() });
  const server = await serve(["-k", at("nbd.sock"), disk.image]);
  await withClient(server.uri, async (guest) => {
    await scribble(guest, disk.now, 100, 5000);
    await here("snapshot vm.qcow2 --name b");
    disk.states.set("b", Buffer.from(disk.now));
    await scribble(guest, disk.now, 3 * MiB, 5000);
    expect(await here("prune vm.qcow2 --keep-last 1")).toMatch(/^Removed a\n/);
    const refused = await attemptSvd(["rollback", disk.image, "b"]);
    expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining("in use, so it cannot be rolled back") });
    await here("resize vm.qcow2 +1M");
    disk.now = Buffer.concat([disk.now], 5 * MiB);
    expect(await here("status vm.qcow2")).toMatch(/5 MiB, writable.*job 1: prune on "", completed/s);
  });
  const guest = await connectNbd(server.uri);
  await scribble(guest, disk.now, 4 * MiB + 512, 70_000);
  await server.stop("SIGKILL");
  await guest.close().catch(() => {});
  await here("snapshot vm.qcow2 --name c");
  disk.states.set("c", disk.now);
  await expectHistory(disk, ["b", "c"]);
});

test("the server is still found after its top has moved to another file, or down", async () => {
  const at = scratch();
  const disk = await diskWith(at, []);
  const { uri } = await startDaemonHere(at, { vm: "vm.qcow2" });
  await svd(["snapshot", disk.image, at("next.qcow2")]);
  await writeExport(uri("vm"), disk.now, 0, 7);
  await expect(takeSnapshot(disk.image)).rejects.toThrow("top is now");
  await svd(["commit", at("next.qcow2")]);
  await takeSnapshot(disk.image, { name: "a" });
  expectSameBytes(await qemu.read(at("vm@a.qcow2")), disk.now);
});

test("a server takes commands from its own user and from root, and root believes no impostor", async () => {
  const at = scratch();
  const { image } = await diskWith(at, []);
  chmodSync(at(), 0o777);
  const address = JSON.stringify(controlAddressOf(image));
  const impostor = start(process.execPath, ["-e", `net.createServer().listen(${address}, () => console.log("up"))`], {
    ...NOBODY,
    cwd: "/",
  });
  await impostor.waitFor(/up/);
  const notices = [];
  const first = await startDaemonHere(at, { vm: "vm.qcow2" }, { onNotice: (notice) => notices.push(notice) });
  expect(notices).toEqual([expect.stringContaining("will need --control")]);
  await expect(takeSnapshot(image)).rejects.toThrow("belongs to another user");
  await takeSnapshot(image, { control: at("ctl.sock"), name: "a" });
  await Promise.all([impostor.stop(), first.close()]);

  const second = await startDaemonHere(at, { vm: "vm.qcow2" });
  const ask = `net.connect(${address}).on("error", () => {}).end("GET /v1/status HTTP/1.0\\r\\n\\r\\n").pipe(process.stdout)`;
  expect(await run(process.execPath, ["-e", ask])).toContain('"exports"');
  expect(await attempt(process.execPath, ["-e", ask], { ...NOBODY, cwd: "/" })).toMatchObject({ stdout: "" });
  await second.close();

  for (const name of ["vm.qcow2", "vm@a.qcow2"]) chownSync(at(name), NOBODY.uid, NOBODY.gid);
  await serve(["-k", at("theirs.sock"), image], { ...NOBODY, cwd: at() });
  await takeSnapshot(image, { name: "b" });
  expect(await namesOf(image)).toEqual(["a", "b"]);
});

test("several disks are frozen at one instant, between the guest's freeze and its thaw", async () => {
  const at = scratch();
  const images = ["a.qcow2", "b.qcow2"].map((name) => at(name));
  const models = images.map(() => Buffer.alloc(MiB));
  for (const image of images) await create(image, { format: "qcow2", size: MiB });
  const { uri } = await startDaemonHere(at, { 0: "a.qcow2", 1: "b.qcow2" });
  const commands = await startAgent(at("agent.sock"), async (command) => {
    for (const i of [0, 1])
      await writeExport(uri(`${i}`), command === "freeze" ? models[i] : Buffer.alloc(MiB), 0, command.length);
  });
  await svd(["snapshot", "--guest-agent", "agent.sock", "--name", "x", "a.qcow2", "b.qcow2"], { cwd: at() });
  expect(commands).toEqual(["freeze", "thaw"]);
  for (const [i, name] of ["a", "b"].entries()) expectSameBytes(await qemu.read(at(`${name}@x.qcow2`)), models[i]);
});

test.for([
  ["refuses", () => ({ error: { desc: "busy" } }), "busy"],
  ["hangs up", (socket) => void socket.destroy(), "closed the connection"],
])("a guest is thawed, and no snapshot left, if its agent %s", async ([, misbehave, reason]) => {
  const at = scratch();
  const disk = await diskWith(at, []);
  const { uri, close } = await startDaemonHere(at, { vm: "vm.qcow2" });
  const commands = await startAgent(at("agent.sock"), (command, socket) =>
    command === "freeze" ? misbehave(socket) : undefined,
  );
  await expect(takeSnapshot(disk.image, { guestAgent: at("agent.sock") })).rejects.toThrow(reason);
  await expect(takeSnapshot(disk.image, { guestAgent: at("none.sock") })).rejects.toThrow("none.sock");
  expect(commands).toEqual(["freeze", "thaw"]);
  await writeExport(uri("vm"), disk.now, 0, 5);
  await close();
  expect(filesIn(at)).toEqual(["agent.sock", "vm.qcow2"]);
  await expectHistory(disk);
});

test("a guest is thawed even if the command that froze it is killed", async () => {
  const at = scratch();
  const { image } = await diskWith(at, []);
  await startDaemonHere(at, { vm: "vm.qcow2" });
  const commands = await startAgent(at("agent.sock"), () => client.stop("SIGKILL").then(() => {}));
  const client = startSvd(["snapshot", "--guest-agent", at("agent.sock"), image]);
  await eventually(() => expect(commands).toEqual(["freeze", "thaw"]));
});

test("snapshots and a resize go on while a prune merges the top into its base", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a"], { size: 8 * MiB });
  const { control, uri, close } = await startDaemonHere(at, { vm: "vm.qcow2" });
  for (const offset of [2, 4, 6]) await writeExport(uri("vm"), disk.now, offset * MiB, offset);
  const { id } = await control.startJob({ type: "prune", export: "vm", names: ["a"], speed: 1 });
  await eventually(() => expect(filesIn(at)).not.toContain("vm@a.qcow2"));
  await expect(takeSnapshot(disk.image, { name: "a" })).rejects.toMatchObject({ code: "EXISTS" });
  await control.resize({ export: "vm", size: 9 * MiB });
  disk.now = Buffer.concat([disk.now], 9 * MiB);
  disk.states.clear();
  for (let i = 0; (await control.job(id)).state === "running"; i++) {
    await writeExport(uri("vm"), disk.now, 8 * MiB, i + 1);
    await takeSnapshot(disk.image, { name: `s${i}` });
    disk.states.set(`s${i}`, Buffer.from(disk.now));
  }
  expect(await control.job(id)).toMatchObject({ state: "completed", result: { removed: ["a"] } });
  await close();
  await expectHistory(disk);
  expect(filesIn(at)).toHaveLength(disk.states.size + 1);
});

test.for([
  ["a snapshot", (image) => takeSnapshot(image, { name: "b" })],
  ["a prune", (image) => prune(image, { names: ["a"] })],
])("a served disk is known by its name while %s gives that to another file", async ([, change]) => {
  const at = scratch();
  const { image } = await diskWith(at, ["a"]);
  const { control } = await startDaemonHere(at, { vm: "vm.qcow2" });
  const [{ syncFolder }, { ino }] = [host, statSync(image)];
  onTestFinished(() => void Object.assign(host, { syncFolder }));
  const refusals = [];
  host.syncFolder = async (folder) => {
    if (statSync(image).ino !== ino) {
      host.syncFolder = syncFolder;
      await control.addExport({ name: "again", image }).catch(({ message }) => refusals.push(message));
    }
    return syncFolder(folder);
  };
  await change(image);
  expect(refusals).toEqual([expect.stringContaining('export "vm" is writing to this file')]);
});

test("a schedule snapshots only disks that have changed, and thins out only its own snapshots", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["mine"]);
  await create(at("idle.qcow2"), { format: "qcow2", size: MiB });
  const flags = ["--snapshot-every", "0.05s", "--keep-last", "2", "--guest-agent", at("none.sock")];
  const server = await serve(["-k", at("nbd.sock"), ...flags, disk.image, at("idle.qcow2")]);
  for (let i = 1; i <= 5; i++) {
    await eventually(async () => {
      const { name, file } = (await history(disk.image)).at(-1);
      // With a lock, which only a layer that has been frozen allows.
      expectSameBytes(await qemu.read(file), disk.now);
      disk.states.set(name, Buffer.from(disk.now));
    });
    if (i < 5) await writeExport(server.uri, disk.now, i * 100_000, i);
  }
  const names = ["mine", ...[...disk.states.keys()].slice(-2)];
  await eventually(async () => expect(await namesOf(disk.image)).toEqual(names));
  await prune(disk.image, { keepLast: 3 });
  const { stderr } = await server.stop();
  expect(stderr.match(/guest agent failed/g)).toHaveLength(1);
  await expectHistory(disk, names);
  expect(await namesOf(at("idle.qcow2"))).toEqual([]);
});

test("a schedule takes in the exports of a state file, and none of them keeps the server from starting again", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a"]);
  await create(at("plain.raw"), { format: "raw", size: MiB });
  const restart = async (server, everySeconds) => {
    await server?.close();
    const notices = [];
    const options = { statePath: at("state"), snapshots: { everySeconds }, onNotice: (text) => notices.push(text) };
    return { ...(await startDaemonHere(at, {}, options)), notices };
  };
  let server = await restart(undefined, 3600);
  await server.control.addExport({ name: "old", image: at("vm@a.qcow2"), readOnly: true });
  server = await restart(server, 3600);
  await server.control.addExport({ name: "plain", image: at("plain.raw"), format: "raw" });
  await server.control.addExport({ name: "vm", image: disk.image });
  server = await restart(server, 0.01);
  await eventually(async () => expect((await server.control.status()).counters.snapshots).toBe(1));
  expectSameBytes(await qemu.read((await history(disk.image))[1].file), disk.now);
  expect(server.notices).toEqual([expect.stringMatching(/"plain" gets no scheduled snapshots: .*raw image/)]);
});

test("a restart does not put the next scheduled snapshot off", async () => {
  const [{ image }, HOUR_MS] = [await diskWith(scratch(), ["a"]), 3_600_000];
  const takenAt = statSync(image).birthtimeMs;
  const clock = vi.spyOn(Date, "now");
  onTestFinished(() => clock.mockRestore());
  await closing(await openChain(image), async (chain) => {
    const minutesToWait = (hoursLater, everyHours) => {
      clock.mockReturnValue(takenAt + hoursLater * HOUR_MS);
      return Math.round(firstWaitMs([chain], everyHours * HOUR_MS) / 60_000);
    };
    expect([0, 23, 30, -5].map((hoursLater) => minutesToWait(hoursLater, 24))).toEqual([1440, 60, 1, 1440]);
    expect(minutesToWait(1, 0.001)).toBe(0);
  });
});

test.for([
  ["--keep-last 3 vm.qcow2", "need --snapshot-every"],
  ["--snapshot-every soon vm.qcow2", "invalid --snapshot-every"],
  ["--snapshot-every 1m --keep-within 6m vm.qcow2", "min for minutes"],
  ["--snapshot-every 1m -r vm.qcow2", "none can have snapshots"],
  ["--snapshot-every 1m -f raw vm.qcow2", "cannot keep its name"],
])("svd serve %s is refused", async ([line, reason]) => {
  const at = scratch();
  await create(at("vm.qcow2"), { format: "qcow2", size: MiB });
  const refused = await attemptSvd(["serve", "-k", "nbd.sock", ...line.split(" ")], { cwd: at() });
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining(reason) });
});

test("a vhost-user guest finds its disk larger, with zeroes where the backing file goes on", async () => {
  const at = scratch();
  const { now } = await diskWith(at, []);
  await qemu.create(at("short.qcow2"), { backing: "vm.qcow2", size: "1000k" });
  await startDaemonHere(at, { vm: ["short.qcow2", { vhostUserPath: at("vhost.sock") }] });
  const guest = await VhostGuest.attach(at("vhost.sock"));
  onTestFinished(() => guest.close());
  await expect(resize(at("short.qcow2"), { size: 512, shrink: true })).rejects.toThrow("can only grow");
  await resize(at("short.qcow2"), { size: 3 * MiB });
  await eventually(() => expect(guest.configChanges).toBe(1));
  await guest.readConfig();
  const model = Buffer.concat([now.subarray(0, 1_024_000)], 3 * MiB);
  await scribble(guest, model, 2 * MiB, 4096);
  expectSameBytes(await readDisk(guest), model);
});

test("the control API lists a history, and rolls back a disk once it is no longer exported", async () => {
  const at = scratch();
  const disk = await diskWith(at, ["a"]);
  const { control, uri } = await startDaemonHere(at, { vm: "vm.qcow2" }, { confine: at() });
  const api = async (route, body) =>
    JSON.parse(
      await run("curl", [
        "-s",
        "--unix-socket",
        at("ctl.sock"),
        `http://localhost/v1/${route}`,
        ...(body ? ["-d", JSON.stringify(body)] : []),
      ]),
    );
  expect(await api("snapshots", { disks: [{ export: "vm" }], name: "b" })).toMatchObject({
    name: "b",
    disks: [{ export: "vm", top: disk.image, frozen: at("vm@b.qcow2") }],
  });
  expect(await api("history/vm")).toEqual({ snapshots: JSON.parse(JSON.stringify(await history(disk.image))) });
  expect(await api("jobs", { type: "prune", export: "vm", keepLast: 1, dryRun: true })).toMatchObject({
    result: { removed: ["a"] },
  });
  expect(await api("rollbacks", { image: disk.image, name: "a" })).toMatchObject({ error: { code: "LOCKED" } });
  expect(await api("rollbacks", { image: scratch()("vm.qcow2"), name: "a" })).toMatchObject({
    error: { code: "DENIED" },
  });
  await expect(rollback(disk.image, "a")).rejects.toMatchObject({ code: "LOCKED" });
  await control.removeExport("vm");
  expect(await api("rollbacks", { image: disk.image, name: "a" })).toMatchObject({ name: "a" });
  await control.addExport({ name: "vm", image: disk.image });
  expectSameBytes(await readExport(uri("vm")), disk.states.get("a"));
});
