import { closeSync, readFileSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { receiveWithDescriptors } from "../../driver/host/descriptor-passing.js";
import { loadLibc } from "../../driver/host/libc.js";
import { ControlClient } from "../../tools/control/client.js";
import { attach } from "../server/vhost-user/device.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { makeLayers } from "../support/daemon.js";
import { run, serve, startSvd } from "../support/process.js";
import { scratch } from "../support/scratch.js";

const { libc } = loadLibc();
const eventually = (check) => vi.waitFor(check, { timeout: 60_000 });

/** Stands in for systemd. Returns the function that lists what has been sent to `name`. */
function serviceManager(name) {
  const fd = libc.func("int socket(int, int, int)")(1, 2 | 0x80000, 0);
  onTestFinished(() => closeSync(fd));
  const address = Buffer.concat([Buffer.of(1, 0), Buffer.from(name.replace(/^@/, "\0"))]);
  expect(libc.func("int bind(int, void *, int)")(fd, address, address.length)).toBe(0);
  const heard = [];
  const listen = () => {
    for (let bytes = receiveWithDescriptors(fd, 99, []); bytes; bytes = receiveWithDescriptors(fd, 99, [])) {
      heard.push(String(bytes));
    }
    return heard;
  };
  return listen;
}

test.each(["", "@"])(
  "the shipped unit's command is ready once it serves, feeds the watchdog, and stops (%j)",
  async (mark) => {
    const at = scratch();
    await run("mkdir", [at("lib"), at("run")]);
    const model = await makeLayers((name) => at("lib", name), "base.qcow2", "disk.qcow2");
    const unit = readFileSync(new URL("../../docs/svd@.service", import.meta.url), "utf8");
    const command = /^ExecStart=\S+ (.*)/m.exec(unit.replaceAll("\\\n", ""))[1];
    const here = command.replaceAll("/var/lib/svd/%i", at("lib")).replaceAll("/run/svd/%i", at("run"));
    const heard = serviceManager(mark + at("notify"));
    const env = { ...process.env, NOTIFY_SOCKET: mark + at("notify"), WATCHDOG_USEC: "300000" };
    const server = startSvd(here.replaceAll("%i", "vm").split(/ +/), { env });
    await eventually(() => expect(heard()[0]).toBe("READY=1"));
    expectSameBytes(await readDisk(await attach(at("run/disk.sock"))), model);

    const control = new ControlClient(at("run/ctl.sock"));
    const past = { name: "past", image: at("lib/base.qcow2"), readOnly: true };
    await expect(control.addExport(past)).rejects.toThrow("vhostUserPath");
    await expect(control.addExport({ ...past, vhostUserPath: at("past.sock") })).rejects.toMatchObject({
      code: "DENIED",
    });
    expect(await control.addExport({ ...past, vhostUserPath: at("run/past.sock") })).toMatchObject({
      uri: `vhost-user:${at("run/past.sock")}`,
    });

    await eventually(() => expect(heard().slice(1, 3)).toEqual(["WATCHDOG=1", "WATCHDOG=1"]));
    expect((await server.stop()).code).toBe(0);
    expect(heard()).toContain("STOPPING=1");
  },
);

test("a service manager that is not there costs a notice, and another process's watchdog is left alone", async () => {
  const at = scratch();
  await makeLayers(at, "a");
  const flags = ["-k", at("s"), at("a")];
  const lost = await serve(flags, { env: { ...process.env, NOTIFY_SOCKET: at("gone") } });
  expect(await lost.stop()).toMatchObject({ code: 0, stderr: expect.stringContaining("cannot be reached") });

  const heard = serviceManager(at("notify"));
  const env = { ...process.env, NOTIFY_SOCKET: at("notify"), WATCHDOG_USEC: "1000", WATCHDOG_PID: "1" };
  const server = await serve(flags, { env });
  await run("nbdinfo", [server.uri]);
  await server.stop();
  expect(heard()).toEqual(["READY=1", "STOPPING=1"]);
});
