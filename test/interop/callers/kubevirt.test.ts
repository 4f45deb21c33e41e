// KubeVirt's importer (CDI), as of its pkg/image/qemu.go. nbdkit brings it a download, as the bytes of an image file.
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { test } from "vitest";
import { noise } from "../../support/bytes.js";
import { digest, expectSameAsQemu, line, pick, until } from "../../support/callers.js";
import { qemu } from "../../support/qemu.js";

const vet = async ({ json, note }, name) => {
  const info = await json(line`prlimit --as=1073741824 --cpu=30 qemu-img info --output=json ${name}`);
  note("info", pick(info, "format", "backing-filename", "virtual-size"));
};

test("the importer vets and converts a download, grows it, and applies a delta", () =>
  expectSameAsQemu(async (stage) => {
    const { at, ok, note, start, withProgress, noteDisk } = stage;
    writeFileSync(at("plain"), noise(3 << 20).toString("hex"));
    await qemu.img("convert", "-c", "-O", "qcow2", at("plain"), at("cloud"));
    start(line`nbdkit --foreground --readonly -U ${at("kit.sock")} --pidfile kit.pid file cloud`);
    await until(() => existsSync(at("kit.pid")));
    const url = `nbd+unix:///?socket=${at("kit.sock")}`;
    await vet(stage, url);
    await withProgress(line`qemu-img convert -o preallocation=falloc -t writeback -p -O raw ${url} disk.img`);
    await ok(line`qemu-img resize --preallocation=falloc -f raw disk.img 8388608`);
    note("is allocated", statSync(at("disk.img")).blocks * 512 >= 8 << 20);

    await qemu.create(at("delta"), { size: "8M" });
    await qemu.io(at("delta"), "write -P 9 1M 64k");
    await withProgress(line`qemu-img rebase -p -u -F raw -b disk.img ${at("delta")}`);
    await vet(stage, `file://${at("delta")}`);
    note("commit", await withProgress(line`qemu-img commit -p ${at("delta")}`));
    await noteDisk("disk.img", "raw");
    note("create", await ok(line`qemu-img create -f raw blank.img 1048576 -o preallocation=falloc`));
  }));

test("what the importer is told of an upload is true of what is then converted", () =>
  expectSameAsQemu(async (stage) => {
    const { at, note, call, withProgress } = stage;
    await qemu.img("create", "-f", "qcow2", "-u", "-b", "nowhere", "-F", "raw", at("orphan"), "1M");
    await vet(stage, "orphan");
    const { code, stderr } = await call(line`qemu-img convert -t none -p -O raw orphan out`);
    note("convert", [code, stderr.includes("No such file or directory")]);
    writeFileSync(at("packed.gz"), Buffer.concat([gzipSync(readFileSync(at("orphan")))], 4096));
    await vet(stage, "packed.gz");
    await withProgress(line`qemu-img convert -S 0 -t none -p -O raw packed.gz out`);
    note("out", digest(readFileSync(at("out"))));
  }));
