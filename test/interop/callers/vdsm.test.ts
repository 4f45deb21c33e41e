// oVirt's vdsm, as of its storage/qemuimg.py and storage/nbd.py.
import { existsSync, rmSync } from "node:fs";
import { test } from "vitest";
import { expectSameAsQemu, line, pick, until } from "../../support/callers.js";
import { run } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";

const node = (driver, filename, more) => ({ driver, file: { driver: "file", filename }, ...more });
const named = (tree) => `json:${JSON.stringify(tree)}`;

async function volumes({ at, ok }) {
  await ok(line`qemu-img create -f raw -o preallocation=falloc ${at("base")} 4194304`);
  await ok(line`qemu-img create -f qcow2 -o compat=1.1 -b base -F raw ${at("mid")}`);
  await ok(line`qemu-img create -f qcow2 -o compat=1.1 -b mid -F qcow2 -u ${at("top")} 4194304`);
  await run("qemu-io", ["-f", "raw", "-c", "write -P 1 0 3M", at("base")]);
  await ok(line`qemu-img bitmap --add --enable ${at("mid")} checkpoint -g 65536`);
  await qemu.io(at("mid"), "write -P 2 1M 256k");
  await ok(line`qemu-img bitmap --add --enable ${at("top")} checkpoint`);
  await qemu.io(at("top"), "write -P 3 2M 128k", "write -z 0 64k");
}

test("vdsm makes, measures, copies and merges volumes", () =>
  expectSameAsQemu(async (stage) => {
    const { at, ok, json, note, call, withProgress, noteDisk } = stage;
    await volumes(stage);
    const chain = await json(
      line`prlimit --cpu=30 --as=1073741824 qemu-img info --output json -f qcow2 -U --backing-chain ${at("top")}`,
    );
    for (const { "actual-size": _, children: __, ...layer } of chain) note("info", layer);
    for (const backing of [undefined, null, node("qcow2", at("mid"), { backing: null })]) {
      const name = named(node("qcow2", at("top"), { backing }));
      note("measure", await json(line`qemu-img measure --output json --force-share -O qcow2 ${name}`));
    }
    const ranges = await json(line`qemu-img map --output json ${at("top")}`);
    note(
      "map",
      ranges.map((range) => pick(range, "start", "length", "depth", "zero", "data")),
    );
    note("check", Object.keys(await json(line`qemu-img check --output json -f qcow2 ${at("top")}`)).sort());

    const convert = line`qemu-img convert -p -t none -T none -f qcow2`;
    await withProgress([
      ...convert,
      ...line`-O qcow2 -o compat=1.1,backing_file=mid,backing_fmt=qcow2 --bitmaps --skip-broken-bitmaps top copy`,
    ]);
    await ok(line`qemu-img create -f raw flat 4194304`);
    await withProgress([...convert, ...line`-O raw -n --target-is-zero -W top flat`]);
    note("compare", await withProgress(line`qemu-img compare -p -f qcow2 -F raw copy flat`));
    note("strict", (await call(line`qemu-img compare -p -f qcow2 -F raw -s copy base`)).code);

    await ok(line`qemu-img bitmap --merge checkpoint -F qcow2 -b ${at("top")} ${at("mid")} checkpoint`);
    note("commit", await withProgress(line`qemu-img commit -p -t none -d -f qcow2 ${at("top")}`));
    await ok(line`qemu-img rebase -t none -T none -u -f qcow2 -F raw -b base ${at("copy")}`);
    await ok(line`qemu-img bitmap --remove ${at("copy")} checkpoint`);
    await ok(line`qemu-img amend -o compat=0.10 ${at("copy")}`);
    note("resize", await ok(line`qemu-img resize -f qcow2 ${at("mid")} 8388608`));
    for (const name of ["top", "mid", "copy"]) await noteDisk(name);
  }));

test("vdsm serves a chain's bitmap from an overlay that it then deletes, and one volume alone", () =>
  expectSameAsQemu(async (stage) => {
    const { at, ok, start, note, noteExport, noteDisk } = stage;
    const uri = `nbd+unix:///?socket=${at("sock")}`;
    const serve = async (flags, tree) => {
      const common = line`--socket ${at("sock")} --persistent --shared=8 --export-name= --cache=none --aio=native`;
      const server = start(["qemu-nbd", ...common, "--allocation-depth", ...flags, named(tree)]);
      await until(() => existsSync(at("sock")));
      await run("nbdinfo", ["--size", uri]);
      return async () => note("the server", await server.stop());
    };
    await volumes(stage);
    await qemu.create(at("overlay"), { backing: at("top") });
    await ok(line`qemu-img bitmap --add --enable overlay checkpoint`);
    for (const layer of ["top", "mid"])
      await ok(line`qemu-img bitmap --merge checkpoint -F qcow2 -b ${layer} overlay checkpoint`);
    let stop = await serve(["--read-only", "--bitmap=checkpoint"], node("qcow2", at("overlay")));
    rmSync(at("overlay"));
    await noteExport(uri, "qemu:dirty-bitmap:checkpoint", "qemu:allocation-depth");
    await stop();

    stop = await serve(["--discard=unmap", "--detect-zeroes=unmap"], node("qcow2", at("top"), { backing: null }));
    const changes = ["write -P 4 1M 4k", "write -P 0 512k 64k", "write -z 768k 64k"].flatMap((each) => ["-c", each]);
    await run("qemu-io", ["-f", "raw", ...changes, `nbd:unix:${at("sock")}`]);
    await noteExport(uri, "qemu:allocation-depth");
    await stop();
    await noteDisk("top");
    note(
      "compare",
      await ok(line`qemu-img compare top ${named(node("qcow2", "top", { backing: node("qcow2", "mid") }))}`),
    );
  }));
