// Incus, as of its storage drivers and its QEMU instance driver.
import { existsSync, openSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { test } from "vitest";
import { noise } from "../../support/bytes.js";
import { digest, expectSameAsQemu, line, pick, until } from "../../support/callers.js";
import { run } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";

test("Incus publishes an image and unpacks it, into files that it has made", () =>
  expectSameAsQemu(async ({ at, json, note, withProgress, noteDisk }) => {
    writeFileSync(at("root.img"), noise(2 << 20).toString("hex"));
    await withProgress(line`nice -n19 qemu-img convert -p -f raw -O qcow2 -c -T none -t none root.img rootfs.img`);
    await noteDisk("rootfs.img");
    const info = await json(line`prlimit --cpu=2 --as=1073741824 qemu-img info -f qcow2 --output=json rootfs.img`);
    note("info", pick(info, "format", "virtual-size"));
    const held = openSync(at("volume"), "w+");
    await withProgress(
      line`nice -n19 qemu-img convert -p -f qcow2 -O raw -t writeback -T none -t none rootfs.img volume`,
    );
    note("what its descriptor reads", digest(readFileSync(held)));
  }));

test("Incus keeps snapshots in a chain, and exports a volume to one client", () =>
  expectSameAsQemu(async ({ at, ok, json, note, start, noteDisk }) => {
    note("measure", await json(line`qemu-img measure --output=json -O qcow2 --size 10737418240`));
    await ok(line`qemu-img create -f qcow2 snap 4194304b`);
    await ok(line`qemu-img create -f qcow2 -b ${at("snap")} -F qcow2 volume`);
    await ok(line`qemu-img rebase -u -b snap -F qcow2 volume`);
    await qemu.img("bitmap", "--add", at("volume"), "daily");

    const before = readdirSync(at());
    const server = start(line`qemu-nbd --socket=${at("nbd.sock")} --bitmap=daily volume`);
    await until(() => existsSync(at("nbd.sock")));
    note("list", (await ok(line`qemu-nbd --list --socket=${at("nbd.sock")}`)).split("\n"));
    note(
      "new files",
      readdirSync(at()).filter((name) => !before.includes(name)),
    );
    for (const layer of await json(line`qemu-img info -U --backing-chain --output=json volume`)) {
      note("info", pick(layer, "format", "virtual-size", "backing-filename"));
    }
    await run("nbdcopy", ["-", `nbd+unix:///?socket=${at("nbd.sock")}`], { input: noise(1 << 20) });
    note("the server", await server.exited);
    await ok(line`qemu-img resize volume 8388608b`);
    await ok(line`qemu-img commit -f qcow2 volume`);
    await noteDisk("snap");
  }));

test("Incus grows the metadata of a raw disk, with a stand-in for the data file", () =>
  expectSameAsQemu(async ({ at, ok, json, note }) => {
    await ok(line`qemu-img create -f raw a,b.tmp 1048576`);
    await ok(
      line`qemu-img create -f qcow2 -o data_file=${at("a,,b.tmp")},data_file_raw=on,preallocation=metadata meta 1048576`,
    );
    await run("rm", [at("a,b.tmp")]);
    note("info", (await json(line`qemu-img info -U --output=json meta`))["format-specific"]);
    await ok(line`qemu-img create -f raw other,tmp 3145728`);
    const options = "driver=qcow2,file.filename=meta,data-file.driver=file,data-file.filename=other,,tmp";
    await ok(line`qemu-img resize --preallocation=metadata --image-opts ${options} 3145728`);
    const opened = `driver=qcow2,file.filename=${at("meta")},data-file.filename=${at("other,,tmp")}`;
    await qemu.img("check", "--image-opts", opened);
    const ranges = JSON.parse(await qemu.img("map", "--output=json", "--image-opts", opened));
    note(
      "map",
      ranges.map((range) => pick(range, "start", "length", "offset", "present")),
    );
  }));
