// virtnbdbackup, as of its qemu/util.py: the backup of a machine that is off, and restores.
import { writeFileSync } from "node:fs";
import { test } from "vitest";
import { noise } from "../../support/bytes.js";
import { expectSameAsQemu, line, pick } from "../../support/callers.js";
import { run } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";

test("virtnbdbackup reads a disk in full, and by its bitmap", () =>
  expectSameAsQemu(async ({ at, ok, json, note, daemon, noteExport }) => {
    await qemu.io(await qemu.create(at("disk"), { size: "4M" }), "write -P 1 0 1M");
    await qemu.img("bitmap", "--add", at("disk"), "virtnbdbackup.0");
    await qemu.io(at("disk"), "write -P 2 2M 64k");
    for (const [last, context] of [
      ["--", "base:allocation"],
      ["--bitmap=virtnbdbackup.0", "qemu:dirty-bitmap:virtnbdbackup.0"],
    ]) {
      const socket = at("socket");
      note(
        "output",
        await ok(
          line`qemu-nbd -r --format=qcow2 -x sda disk -k ${socket} -t ${"-e 2"} --fork --detect-zeroes=on --pid-file=${socket}.pid ${last}`,
        ),
      );
      const end = daemon("socket.pid");
      await noteExport(`nbd+unix:///sda?socket=${socket}`, context);
      note(
        "info",
        pick(await json(line`qemu-img info disk --output json --force-share`), "cluster-size", "format-specific"),
      );
      await end("SIGTERM");
    }
  }));

test.for([
  ["plainly", "disk --format=qcow2"],
  ["compressed", "--image-opts driver=compress,file.driver=qcow2,file.file.driver=file,file.file.filename=disk"],
])("virtnbdbackup restores a disk %s, and the server then leaves", ([, image]) =>
  expectSameAsQemu(async ({ at, ok, note, daemon, noteDisk }) => {
    await ok(
      line`qemu-img create -f qcow2 disk -o size=4194304 -o compat=1.1 -o cluster_size=65536 -o lazy_refcounts=on -o compression_type=zlib`,
    );
    // It makes the file for the ID itself.
    writeFileSync(at("pid"), "");
    await ok([
      ...line`qemu-nbd --fork --discard=unmap -x sda`,
      ...image.split(" "),
      ...line`-k ${at("s")} --pid-file ${at("pid")}`,
    ]);
    const end = daemon("pid");
    writeFileSync(at("data"), noise(1 << 20).toString("hex"));
    await run("nbdcopy", [at("data"), `nbd+unix:///sda?socket=${at("s")}`]);
    await end();
    await noteDisk("disk");
    note("compressed", JSON.parse(await qemu.img("check", "--output=json", at("disk")))["compressed-clusters"] ?? 0);
  }),
);
