import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { expect, test, vi } from "vitest";
import { span } from "../support/backups.js";
import { checkpointableGuest, makeGuestRoot, makeVirtioInitrd, readGuestFile } from "../support/guest.js";
import { run, serve, start, startSvd, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

/**
 * Each round checks that the disk has the number that is in memory, and writes the next with a word that only memory has.
 * It also runs each line typed at its console.
 */
const SCRIPT = `
mount -t devtmpfs dev /dev; stty -echo; head -c 8 /dev/urandom | md5sum | head -c 8 > /dev/word
(i=0; echo 0 > /count; until [ -e /dev/stop ]; do
  sync; echo 3 > /proc/sys/vm/drop_caches; read stored < /count; [ $stored = $i ] || echo "WRONG BYTES"
  i=$((i + 1)); read word < /dev/word; echo $i > /count; echo "$i $word" >> /log; echo "round $i $word."; sleep 0.2
done) &
while read line && [ "$line" ]; do eval "$line"; done < /dev/console
touch /dev/stop; wait`;

const roundsOf = ({ output }) =>
  [...output.stdout.matchAll(/round (\d+) (\w+)\./g)].map(([, n, word]) => [Number(n), word]);

function goesOn(guest, from = roundsOf(guest).length) {
  const shown = () => guest.output.stdout + guest.output.stderr;
  return vi.waitFor(() => expect(roundsOf(guest).length, shown()).toBeGreaterThan(from + 1), 200_000);
}

/** How much of what `regions` calls code is a page of `program`. A few are the kernel's, or relocated. */
function shareOfCodeIn(program, regions, memory) {
  const pageOf = (bytes, page) => bytes.toString("latin1", page * 4096, (page + 1) * 4096);
  const file = readFileSync(program);
  const known = new Set(span(0, file.length >> 12).map((page) => pageOf(file, page)));
  const code = [...regions.matchAll(/^code (\d+) (\d+)/gm)].flatMap(([, first, count]) => span(+first, +count));
  return code.filter((page) => known.has(pageOf(memory, page))).length / code.length;
}

const FRONT_ENDS = {
  NBD: { flag: "--socket", disk: { drive: "format=raw,file=nbd+unix:///?socket=disk.sock" } },
  "vhost-user": { flag: "--vhost-user", disk: { socket: "disk.sock" } },
};

test.for(Object.keys(FRONT_ENDS))("a guest on %s is checkpointed and killed, and two copies go on", async (name) => {
  const at = scratch();
  const here = { cwd: at() };
  mkdirSync(at("root"));
  copyFileSync("guest/svd-regions", at("root/svd-regions"));
  makeGuestRoot(at("root"), at("root.raw"), SCRIPT, "16M");
  await qemu.img("convert", "-O", "qcow2", at("root.raw"), at("vm.qcow2"));
  await svd(["repo", "init", "repo"], here);
  const server = await serve([FRONT_ENDS[name].flag, "disk.sock", "vm.qcow2"], here);
  const machine = checkpointableGuest(makeVirtioInitrd(at()), "vm.mem", FRONT_ENDS[name].disk);
  const guest = start("qemu-system-x86_64", [...machine, "-qmp", "unix:qmp.sock,server=on,wait=off"], here);
  await goesOn(guest);

  guest.child.stdin.write('/svd-regions 1; echo "mapped $?."\n');
  const regions = (await guest.waitFor(/(svd regions 1.*)mapped 0\./s))[1].replace(/round .*\./g, "");
  writeFileSync(at("regions"), regions);
  expect(shareOfCodeIn("/bin/busybox", regions, readFileSync(at("vm.mem")))).toBeGreaterThan(0.9);

  const before = roundsOf(guest).at(-1);
  await svd("checkpoint --qmp qmp.sock --name vm --regions regions vm.qcow2 repo".split(" "), here);
  await goesOn(guest);
  await guest.stop("SIGKILL");
  await server.stop();
  const original = readFileSync(at("vm.qcow2"));

  const copies = [
    startSvd(["resume", "repo", "vm", "one", "--", "qemu-system-x86_64", ...machine], here),
    startSvd(["resume", "--run-stored", "repo", "vm", "two"], here),
  ];
  for (const copy of copies) await goesOn(copy, 0);
  const [[first, word]] = roundsOf(copies[0]);
  expect(word).toBe(before[1]);
  expect(first).toBeGreaterThan(before[0]);
  expect(first).toBeLessThanOrEqual(roundsOf(guest).at(-1)[0]);
  expect(roundsOf(copies[1])[0]).toEqual([first, word]);
  expect(readdirSync(at()).filter((file) => file.endsWith(".memory")).length).toBe(name === "NBD" ? 1 : 0);

  const folders = ["one", "two"];
  for (const [i, copy] of copies.entries())
    copy.child.stdin.write(`echo ${folders[i]} > /dev/new; mv /dev/new /dev/word\n`);
  for (const [i, copy] of copies.entries()) {
    await copy.waitFor(new RegExp(`round \\d+ ${folders[i]}\\.`));
    copy.child.stdin.write("\n");
    const { code, stdout } = await copy.exited;
    expect({ code, wrong: stdout.includes("WRONG BYTES") }).toEqual({ code: 0, wrong: false });
    await svd(["convert", `${folders[i]}/vm.qcow2`, "copy.raw"], here);
    await run("/sbin/e2fsck", ["-fn", at("copy.raw")]);
    const earlier = Array.from({ length: first - 1 }, (_, n) => [n + 1, word]);
    const lines = [...earlier, ...roundsOf(copy)].map((round) => `${round.join(" ")}\n`);
    expect(readGuestFile(at("copy.raw"), "/log")).toBe(lines.join(""));
  }
  expect(readFileSync(at("vm.qcow2")).equals(original)).toBe(true);
});
