import { mkdirSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { closing } from "../../../driver/job.js";
import { commit, drop, snapshot, stream } from "../../../src/index.js";
import { openChain } from "../../../tools/open/open.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { scratch } from "../../support/scratch.js";

const backingOf = async (image) => (await qemu.info(image))["backing-filename"];

/** `links` maps a link to its text, and `layers` a file to its backing name, base first. Returns the content too. */
async function layOut({ folders, links = {}, layers }) {
  const at = scratch();
  for (const folder of folders) mkdirSync(at(folder), { recursive: true });
  for (const [link, text] of Object.entries(links)) symlinkSync(text, at(link));
  const content = Buffer.alloc(1 << 20);
  for (const [i, [file, backing]] of Object.entries(layers).entries()) {
    await qemu.io(await qemu.create(at(file), { size: "1M" }), `write -P ${i + 1} ${i * 64}k 64k`);
    if (backing) await qemu.img("rebase", "-u", "-b", backing, "-F", "qcow2", at(file));
    content.fill(i + 1, i << 16, (i + 1) << 16);
  }
  const point = (link, text) => {
    rmSync(at(link));
    symlinkSync(text, at(link));
  };
  const expectOpens = async (...names) => {
    for (const name of names) {
      expectSameBytes(await qemu.read(at(name)), content, name);
      expectSameBytes(await closing(await openChain(at(name), { readOnly: true }), readDisk), content, name);
    }
  };
  return { at, point, expectOpens };
}

const LAYOUTS = {
  "a folder that links to itself": {
    folders: ["snap"],
    links: { disk: "snap/d", "snap/snap": "." },
    layers: { "snap/a": "", "snap/b": "snap/a", "snap/c": "snap/b", "snap/d": "snap/c" },
    link: "disk",
    way: "snap/",
  },
  "a sibling folder": {
    folders: ["snap", "vm"],
    links: { "vm/disk": "../snap/d" },
    layers: { "snap/a": "", "snap/b": "../snap/a", "snap/c": "../snap/b", "snap/d": "../snap/c" },
    link: "vm/disk",
    way: "../snap/",
  },
  "one folder": {
    folders: ["snap"],
    links: { "snap/disk": "d" },
    layers: { "snap/a": "", "snap/b": "a", "snap/c": "b", "snap/d": "c" },
    link: "snap/disk",
    way: "",
  },
};
const MERGES = {
  drop: [(at, image) => drop(at("snap/c"), image), "b"],
  stream: [(at, image) => stream(image, { base: at("snap/a") }), "a"],
  commit: [(at, image) => commit(image, { top: at("snap/c"), base: at("snap/a") }), "a"],
};
const CASES = Object.keys(LAYOUTS).flatMap((name) => ["link", "file"].map((by) => [name, by]));

test.for(CASES)("in %s, a snapshot of the %s lets the link move on", async ([name, by]) => {
  const { link, way } = LAYOUTS[name];
  const { at, point, expectOpens } = await layOut(LAYOUTS[name]);
  await snapshot(at(by === "link" ? link : "snap/d"), at("snap/e"));
  expect(await backingOf(at("snap/e"))).toBe(`${way}d`);
  point(link, `${way}e`);
  await expectOpens(link, "snap/e");
});

test.for(CASES)("in %s, every merge through the %s leaves both ways open", async ([name, by]) => {
  const { link, way } = LAYOUTS[name];
  for (const [merge, base] of Object.values(MERGES)) {
    const { at, expectOpens } = await layOut(LAYOUTS[name]);
    await merge(at, at(by === "link" ? link : "snap/d"));
    expect(await backingOf(at("snap/d"))).toBe(way + base);
    await expectOpens(link, "snap/d");
  }
});

test("a disk in use is committed into the file, not the link that has moved on", async () => {
  const { at, point, expectOpens } = await layOut(LAYOUTS["a sibling folder"]);
  await closing(await openChain(at("vm/disk")), async (disk) => {
    await snapshot(disk, at("snap/e"));
    point("vm/disk", "../snap/e");
    await commit(disk);
    expect(disk.path).toBe(at("snap/d"));
  });
  await expectOpens("snap/d");
});

test("where no relative name holds from the link's folder too, the name is absolute; a clone's is not", async () => {
  const layout = { folders: ["pool", "vms"], links: { disk: "pool/a" }, layers: { "pool/a": "" } };
  const { at, point, expectOpens } = await layOut(layout);
  await snapshot(at("disk"), at("pool/b"));
  await snapshot(at("disk"), at("vms/clone"));
  expect([await backingOf(at("pool/b")), await backingOf(at("vms/clone"))]).toEqual([at("pool/a"), "../pool/a"]);
  point("disk", "pool/b");
  await expectOpens("disk", "pool/b", "vms/clone");
});

test("a link that the chain needs is stored", async () => {
  const layout = { folders: ["pool"], links: { disk: "pool/b" }, layers: { a: "", "pool/b": "a" } };
  const { at, expectOpens } = await layOut(layout);
  await qemu.create(at("pool/a"), { size: "1M" });
  await snapshot(at("disk"), at("top"));
  expect(await backingOf(at("top"))).toBe("disk");
  await expectOpens("top");
});

test("the folder of a dropped layer can be removed while the disk is in use", async () => {
  const layers = { "w/a": "", "x/b": "../w/a", "y/c": "../x/b", "z/d": "../y/c" };
  const { at, expectOpens } = await layOut({ folders: ["w", "x", "y", "z"], layers });
  await closing(await openChain(at("z/d")), async (disk) => {
    await drop(at("y/c"), disk);
    rmSync(at("y"), { recursive: true });
    await drop(at("w/a"), disk);
  });
  expect(await backingOf(at("z/d"))).toBe("../x/b");
  await expectOpens("z/d");
});

test("no snapshot or merge names a layer that has been moved while in use", async () => {
  const { at, expectOpens } = await layOut(LAYOUTS["one folder"]);
  await closing(await openChain(at("snap/d")), async (disk) => {
    for (const [file, work] of [
      ["snap/b", () => drop(at("snap/c"), disk)],
      ["snap/c", () => commit(disk)],
      ["snap/d", () => snapshot(disk, at("snap/e"))],
    ]) {
      renameSync(at(file), at("away"));
      await expect(work()).rejects.toThrow(`${file}: the file was moved or replaced while in use`);
      renameSync(at("away"), at(file));
    }
  });
  await expectOpens("snap/d");
});
