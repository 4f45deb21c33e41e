import { expect, onTestFinished, test, vi } from "vitest";
import { generateChain } from "../../bench/generate-chain.js";
import { closing } from "../../driver/job.js";
import { prune, resize, takeSnapshot } from "../../src/index.js";
import { Qmp } from "../../tools/checkpoint/qmp.js";
import { ControlClient } from "../../tools/control/client.js";
import { openDisk } from "../../tools/open/open.js";
import { makeGuestRoot, makeVirtioInitrd, readGuestFile, vhostGuestArguments } from "../support/guest.js";
import { run, serve, start, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

/** Writes files and reads them back from the disk, round after round, and runs each line typed at its console. */
const SCRIPT = `
mkdir -p /sys; mount -t devtmpfs dev /dev; mount -t sysfs sys /sys
verify() { sync; echo 3 > /proc/sys/vm/drop_caches; cat /sum? | md5sum -cs || echo "WRONG BYTES"; }
[ ! -e /sum0 ] || { verify; echo "booted again."; }
(i=0; until [ -e /dev/stop ]; do
  n=$((i % 4)); taskset $((1 + i % 2)) dd if=/dev/urandom of=/file$n bs=300k count=1 conv=fsync 2>/dev/null
  md5sum /file$n > /sum$n; verify; i=$((i + 1)); echo "round $i."
done) &
while read line && [ "$line" ]; do eval "$line"; done < /dev/console
touch /dev/stop; wait; verify`;

async function connectQmp(path) {
  const monitor = await Qmp.connect(path);
  onTestFinished(() => monitor.close());
  return (command, args) => monitor.execute(command, args);
}

test("a guest boots from a deep chain, and verifies its writes through snapshots, a stream, saves and a reboot", async () => {
  const at = scratch();
  makeGuestRoot(at("root"), at("root.raw"), SCRIPT, "32M");
  const top = await closing(await openDisk(at("root.raw"), { readOnly: true }), (source) =>
    generateChain({ folder: at("chain"), depth: 300, size: source.size, source }),
  );
  await qemu.create(at("data.qcow2"), { size: "8M" });
  await qemu.io(at("data.qcow2"), "write -P 0x61 0 8M");
  const disks = ["--vhost-user", "0.sock", "--vhost-user", "1.sock", "--serial", "boot", "--serial", "data 1"];
  const names = ["-x", "root", "-x", "data"];
  const server = await serve([...disks, ...names, "--control", "ctl.sock", top, "data.qcow2"], { cwd: at() });
  const control = new ControlClient(at("ctl.sock"));
  await control.addExport({ name: "cd", image: at("root.raw"), readOnly: true, vhostUserPath: at("2.sock") });

  const machine = vhostGuestArguments(makeVirtioInitrd(at()), at("0.sock"), at("1.sock"), at("2.sock"));
  const launch = (...more) => {
    const qmp = `unix:${at("qmp.sock")},server=on,wait=off`;
    const guest = start("qemu-system-x86_64", [...machine, "-smp", "2", "-qmp", qmp, ...more]);
    let asked = 0;
    const ask = async (line) => {
      guest.child.stdin.write(`echo "<$((${++asked}))>$(${line})<end>"\n`);
      return (await guest.waitFor(new RegExp(`<${asked}>(.*)<end>`)))[1];
    };
    const rounds = () => guest.output.stdout.split(/round \d+\./).length;
    const goesOn = (from = rounds()) =>
      vi.waitFor(() => expect(rounds(), guest.output.stdout + guest.output.stderr).toBeGreaterThan(from + 1), 120_000);
    return { ...guest, ask, goesOn };
  };

  const first = launch();
  await first.goesOn();
  const facts = "cat /sys/block/vd[abc]/serial /sys/block/vd[abc]/ro; ls /sys/block/vda/mq";
  expect(await first.ask(`echo $(${facts})`)).toBe("bootdata 1cd0 0 1 0 1");
  expect(await first.ask("blkdiscard -o 1048576 -l 1048576 /dev/vdb; echo $?")).toBe("0");
  await takeSnapshot(at("data.qcow2"), { name: "small" });
  await resize(at("data.qcow2"), { size: 9 << 20 });
  await vi.waitFor(async () => expect(await first.ask("cat /sys/block/vdb/size")).toBe(`${9 << 11}`), 120_000);
  expect(await first.ask("echo grown | dd of=/dev/vdb bs=1M seek=8 conv=fsync 2>/dev/null; echo $?")).toBe("0");
  await prune(at("data.qcow2"), { names: ["small"] });
  for (let i = 1; i <= 3; i++) {
    await control.snapshot([{ export: "root", newTop: at(`${i}.qcow2`) }]);
    await first.goesOn();
  }
  await svd(["stream", "--control", "ctl.sock", "3.qcow2"], { cwd: at() });
  await first.goesOn();
  expect((await control.status()).exports[0]).toMatchObject({ depth: 1, counters: { connections: 1, errors: 0 } });

  let qmp = await connectQmp(at("qmp.sock"));
  const saved = () => vi.waitFor(async () => expect((await qmp("query-migrate")).status).toBe("completed"), 120_000);
  const dumpMemory = (name) => qmp("pmemsave", { val: 1 << 20, size: 255 << 20, filename: at(name) });
  const restore = async (name, ...more) => {
    const guest = launch(...more, "-S", "-incoming", `exec:cat ${at(name)}`);
    qmp = await vi.waitFor(() => connectQmp(at("qmp.sock")), 120_000);
    await vi.waitFor(async () => expect((await qmp("query-status")).status).toBe("paused"), 120_000);
    return guest;
  };

  // The guest reads on while its memory is saved in several passes, so a page that svd failed to log comes back stale.
  await qmp("migrate-set-parameters", { "downtime-limit": 1 });
  await qmp("migrate", { uri: `exec:cat >${at("running")}` });
  await vi.waitUntil(async () => {
    const { status, ram } = await qmp("query-migrate");
    return status === "completed" || ram?.["dirty-sync-count"] > 4;
  }, 120_000);
  await qmp("migrate-set-parameters", { "downtime-limit": 10_000 });
  await saved();
  await dumpMemory("left.mem");
  const ended = [await first.stop()];

  const second = await restore("running");
  await dumpMemory("restored.mem");
  await run("cmp", [at("left.mem"), at("restored.mem")]);
  await qmp("cont");
  await second.goesOn();

  await qmp("object-add", { "qom-type": "memory-backend-memfd", id: "more", size: 128 << 20, share: true });
  await qmp("device_add", { driver: "pc-dimm", id: "dimm", memdev: "more" });
  await second.goesOn();
  // Linux takes no module of a size that QEMU saves soundly while it runs, so this save is paused, as libvirt's is.
  await qmp("stop");
  await qmp("migrate", { uri: `exec:cat >${at("paused")}` });
  await saved();
  ended.push(await second.stop());

  const dimm = ["-object", "memory-backend-memfd,id=more,size=128M,share=on", "-device", "pc-dimm,id=dimm,memdev=more"];
  const third = await restore("paused", ...dimm);
  await qmp("cont");
  await third.goesOn();
  third.child.stdin.write("touch /dev/stop; wait; sync; reboot -f\n");
  await third.waitFor(/booted again\./);
  await third.goesOn();
  third.child.stdin.write("\n");
  ended.push(await third.exited);
  expect(ended[2].code).toBe(0);
  expect(ended.map(({ stdout }) => stdout).join("")).not.toMatch(/WRONG BYTES|I\/O error|EXT4-fs error|Call Trace/);

  expect(await server.stop()).toMatchObject({ code: 0, stderr: "" });
  await qemu.check(at("3.qcow2"));
  await qemu.io(at("data.qcow2"), "read -P 0x61 0 1M", "read -P 0 1M 1M", "read -P 0x61 2M 6M", "read -P 0x67 8M 1");
  await qemu.img("convert", "-O", "raw", at("3.qcow2"), at("end.raw"));
  await run("/sbin/e2fsck", ["-fn", at("end.raw")]);
  expect(readGuestFile(at("end.raw"), "/sum3")).toMatch(/^[0-9a-f]{32} {2}\/file3\n$/);
});
