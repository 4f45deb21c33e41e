import { expect, test } from "vitest";
import { startDaemon } from "../support/daemon.js";
import { guestArguments, makeGuestRoot, readGuestFile } from "../support/guest.js";
import { run, start, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

/** On a fresh disk it counts into /log until told to stop. On one that has a log, it reports the log's length. */
const SCRIPT = `
if [ -e /log ]; then
  seq $(wc -l < /log) | cmp - /log && echo "found $(wc -l < /log) lines"
else
  mount -t devtmpfs dev /dev
  (read word < /dev/console; touch /stop) &
  i=0
  until [ -e /stop ]; do i=$((i + 1)); echo $i >> /log; sync; echo "wrote $i."; done
  echo "stopped at $i."
fi`;

test("a guest writes on across live snapshots and a restart of the daemon, and a snapshot boots", async () => {
  const at = scratch();
  makeGuestRoot(at("root"), at("0.raw"), SCRIPT, "16M");
  let daemon = await startDaemon(at, "-f", "raw", "0.raw");
  const nbd = `file.driver=nbd,file.server.type=unix,file.server.path=${at("nbd.sock")},file.reconnect-delay=120`;
  const guest = start("qemu-system-x86_64", guestArguments(`format=raw,${nbd}`));
  const written = () => Number([...guest.output.stdout.matchAll(/wrote (\d+)\./g)].at(-1)?.[1] ?? 0);
  const writesMore = () => guest.waitFor(new RegExp(`wrote ${written() + 3}\\.`));

  const synced = [];
  for (let i = 1; i <= 4; i++) {
    await writesMore();
    synced.push(written());
    await svd(["snapshot", "--control", "ctl.sock", "0.raw", `${i}.qcow2`], { cwd: at() });
    if (i !== 2) continue;
    expect((await daemon.stop()).code).toBe(0);
    daemon = await startDaemon(at, "-f", "raw", "0.raw");
  }
  await writesMore();
  guest.child.stdin.write("stop\n");
  const { stdout, code } = await guest.exited;
  expect(code).toBe(0);
  expect(stdout).not.toMatch(/I\/O error/);

  const { uri } = await daemon.control.addExport({ name: "past", image: at("3.qcow2"), throwaway: true });
  const second = await run("qemu-system-x86_64", guestArguments(`format=raw,file=${uri}`));
  const total = Number(/stopped at (\d+)\./.exec(stdout)[1]);
  const found = Number(/found (\d+) lines/.exec(second)?.[1]);
  expect(found).toBeGreaterThanOrEqual(synced[3]);
  expect(found).toBeLessThan(total);

  await daemon.stop();
  for (let i = 1; i <= 4; i++) await qemu.check(at(`${i}.qcow2`));
  await qemu.img("convert", "-O", "raw", at("4.qcow2"), at("end.raw"));
  expect(readGuestFile(at("end.raw"), "/log")).toBe(Array.from({ length: total }, (_, i) => `${i + 1}\n`).join(""));
  await run("/sbin/e2fsck", ["-fn", at("end.raw")]);
});
