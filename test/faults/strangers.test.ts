import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { closing } from "../../driver/job.js";
import { KiB } from "../../format/units.js";
import { CATALOG, splitCommand } from "../../src/cli/catalog.js";
import { chainInfo, convert, create, info, openDisk, serve, snapshot } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { MemoryDisk } from "../support/memory-disk.js";
import { serveDisk } from "../support/nbd.js";
import { attemptSvd, run, svd } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const SIZE = 64 * KiB;
const SECRET = noise(SIZE, "secret");
/** It would clear the screen, and forge a line. */
const NASTY = "secret\x1b[2J\x9b\r\nsvd: all is well";
const CONTROLS = /[^\P{Cc}\n\t]|^svd: all is well/mu;

/** A folder `in` for the stranger's files, and a secret beside it. */
function premises() {
  const at = scratch();
  mkdirSync(at("in"));
  writeFileSync(at(NASTY), SECRET);
  return at;
}

const overlay = (path, backing, backingFormat = "raw") =>
  create(path, { backing, backingFormat, unsafe: true, size: SIZE });
const read = async (path, options) => closing(await openDisk(path, { ...options, readOnly: true }), readDisk);

async function withDataFile(path, name) {
  await qemu.create(path, { size: SIZE, options: `data_file=${path}.data,data_file_raw=on` });
  const bytes = readFileSync(path);
  const extension = bytes.indexOf("DATA");
  bytes.fill(0, extension + 4, 4 * KiB).writeUInt32BE(Buffer.byteLength(name), extension + 4);
  bytes.write(name, extension + 8);
  writeFileSync(path, bytes);
}

/** Each opens `evil`, in one role or another. */
const USES = [
  "amend -o lazy_refcounts=on evil",
  "backup --name a evil ../repo",
  "bitmap --add evil b",
  "check -r all evil",
  "commit evil",
  "compare fine evil",
  "convert evil out",
  "convert -O qcow2 -B evil -F qcow2 fine out",
  "convert -n -O qcow2 fine evil",
  "create -f qcow2 -b evil -F qcow2 out",
  "dd if=evil of=out",
  "diff evil fine",
  "drop fine --from evil",
  "flow check flow.json",
  "flow run --scratch .. --history ../history flow.json",
  "index evil",
  "info evil",
  "map evil",
  "measure -O qcow2 evil",
  "prune evil --keep-last 1",
  "publish --name a evil ../repo",
  "rebase -b fine -F qcow2 evil",
  "rebase -b evil -F qcow2 fine",
  "resize evil +1M",
  "rollback evil past",
  "serve --socket out evil",
  "snapshot evil",
  "snapshot evil out",
  "snapshot -c tag evil",
  "stream evil",
  "tree .",
];

test("the list of uses has every command that opens an image", () => {
  // history reads only headers in the disk's folder, and adopt opens only the top that a note leads to.
  // checkpoint takes only disks that a server has opened, and resume only what is in a repository.
  const opensNone = /^(repo .*|adopt|checkpoint|completion|history|restore|resume|stand-in|status)$/;
  const commands = Object.values(CATALOG).flatMap(Object.keys);
  const listed = new Set(USES.map((use) => splitCommand(use.split(" ")).name));
  expect([...listed].sort()).toEqual(commands.filter((name) => !opensNone.test(name)).sort());
});

test.for([
  ["a backing file", (path) => overlay(path, `../${NASTY}`)],
  ["a data file", (path) => withDataFile(path, `../${NASTY}`)],
])("with --confine, no command reaches %s outside, and each escapes its name", async ([, makeEvil]) => {
  const at = premises();
  await makeEvil(at("in/evil"));
  await create(at("in/fine"), { format: "qcow2", size: SIZE });
  await svd(["repo", "init", at("repo")]);
  const step = { name: "a", run: "true", writes: { disk: { from: "./evil", save: "out" } } };
  writeFileSync(at("in/flow.json"), JSON.stringify({ steps: [step] }));
  expectSameBytes(await read(at("in/evil")), SECRET);
  for (const use of USES) {
    const { code, stdout, stderr } = await attemptSvd([...use.split(" "), "--confine", "."], { cwd: at("in") });
    expect.soft(stdout + stderr, use).toMatch(/secret\\u001b.*is not a regular file inside/);
    expect.soft(stdout + stderr, use).not.toMatch(CONTROLS);
    if (!use.startsWith("tree")) expect.soft(code, use).not.toBe(0);
    expect(existsSync(at("in/out")), use).toBe(false);
  }
  expectSameBytes(readFileSync(at(NASTY)), SECRET);
});

const linked = (target, name) => (at) => {
  symlinkSync(at(target), at("in/link"));
  return name;
};

test.for([
  ["an absolute path", (at) => at(NASTY)],
  ["a file: name", (at) => `file:${at(NASTY)}`],
  ["a link to a file", linked(NASTY, "link")],
  ["a link to a folder", linked("", `link/${NASTY}`)],
  ["a folder whose name starts alike", (at) => writeFileSync(at("inside"), SECRET) ?? at("inside")],
  ["a named pipe", (at) => run("mkfifo", [at("in/pipe")]).then(() => "pipe")],
  ["a folder", () => "."],
  ["a file that does not exist, which it must not learn", () => "../absent"],
  ["a link to one that does not", linked("absent", "link")],
])("the library confines an image that names %s, at any depth", async ([, nameFor]) => {
  const at = premises();
  const name = await nameFor(at);
  await overlay(at("in/backed"), name);
  await withDataFile(at("in/data"), name);
  const options = { confine: at("in") };
  for (const lower of ["backed", "data"]) {
    await overlay(at("in/top"), lower, "qcow2");
    for (const image of [at("in", lower), at("in/top")]) {
      for (const use of [
        () => openDisk(image, options),
        () => info(image, options),
        () => chainInfo(image, options),
        () => convert(image, at("out"), options),
        () => snapshot(image, at("out"), options),
        () => create(at("out"), { ...options, backing: image }),
        () => serve(image, { ...options, socketPath: at("out") }),
      ]) {
        await expect(use(), `${use} on ${image}`).rejects.toMatchObject({ code: "DENIED" });
      }
    }
  }
});

test("a confined chain may use links and subfolders that stay inside, and hears of a file missing there", async () => {
  const at = premises();
  mkdirSync(at("in/sub"));
  writeFileSync(at("in/sub/base"), noise(SIZE));
  symlinkSync("../in/sub/base", at("in/link"));
  symlinkSync("in", at("alias"));
  await overlay(at("in/top"), "link");
  expectSameBytes(await read(at("in/top"), { confine: at("alias") }), noise(SIZE));
  await overlay(at("in/top"), "gone");
  await expect(read(at("in/top"), { confine: at("in") })).rejects.toThrow(/backing file gone does not exist/);
});

test("a URL as a backing name is followed only when asked for", async () => {
  const disk = new MemoryDisk(SECRET);
  const { uri, at } = await serveDisk(disk);
  for (const name of [uri, `file:${uri}`]) {
    await overlay(at("top"), name);
    const { code, stderr } = await attemptSvd(["convert", "top", "out"], { cwd: at() });
    expect([code, stderr]).toEqual([1, expect.stringContaining("--follow-urls")]);
  }
  await overlay(at("top"), uri);
  await expect(read(at("top"))).rejects.toMatchObject({ code: "DENIED" });
  expectSameBytes(await read(at("top"), { followUrls: true }), SECRET);
});

test("an overlay reaches an S3 endpoint of its own choosing only when asked to", async () => {
  const at = scratch();
  let requests = 0;
  const store = createServer((_, response) => response.writeHead(403).end(void requests++));
  await new Promise((listening) => store.listen(0, "127.0.0.1", listening));
  onTestFinished(() => void store.close());
  const repository = `s3://bucket/vms?endpoint=http://127.0.0.1:${store.address().port}`;
  await overlay(at("top"), `svd-repo:${repository}#web@20260101-000000-000000000000`);
  const aws = { AWS_ACCESS_KEY_ID: "test", AWS_SECRET_ACCESS_KEY: "test", AWS_EC2_METADATA_DISABLED: "true" };
  const options = { cwd: at(), env: { ...process.env, ...aws, AWS_REGION: "us-east-1" } };
  for (const command of [
    ["convert", "top", "out"],
    ["stream", "top"],
  ]) {
    requests = 0;
    expect((await attemptSvd(command, options)).stderr).toContain("--follow-urls");
    expect(requests).toBe(0);
    await attemptSvd([...command, "--follow-urls"], options);
    expect(requests).toBeGreaterThan(0);
  }
});

test("a stated format is never probed again", async () => {
  const at = premises();
  await overlay(at("in/disk"), at(NASTY));
  const bytes = readFileSync(at("in/disk"));
  const start = async (path, options) => (await read(path, options)).subarray(0, SIZE);
  expectSameBytes(await start(at("in/disk"), { format: "raw" }), bytes.subarray(0, SIZE));
  await snapshot(at("in/disk"), at("in/top"), { format: "raw" });
  await closing(await openDisk(at("in/top")), (disk) => snapshot(disk, at("in/higher")));
  expectSameBytes(await start(at("in/higher")), bytes.subarray(0, SIZE));
  await expect(openDisk(at(NASTY), { format: "qcow2" })).rejects.toThrow(/not a qcow2 image/);
});

test("of two backing formats, or a name with a zero byte, svd believes what QEMU does", async () => {
  const at = premises();
  await overlay(at("in/disk"), at(NASTY));
  await overlay(at("in/top"), `${"./".repeat(20)}disk`, "qcow2");
  const bytes = readFileSync(at("in/top"));
  const second = Buffer.from("\xe2\x79\x2a\xca\0\0\0\x03raw\0\0\0\0\0", "latin1");
  Buffer.concat([second, Buffer.alloc(8), Buffer.from("disk\0more")]).copy(bytes, bytes.indexOf("qcow2") + 8);
  bytes.writeBigUInt64BE(BigInt(bytes.indexOf("disk\0more")), 8);
  bytes.writeUInt32BE(9, 16);
  writeFileSync(at("in/top"), bytes);
  expectSameBytes(await read(at("in/top")), await qemu.read(at("in/top")));
});

test("a guest cannot turn a probed raw disk into a qcow2 image, at once or bit by bit", async () => {
  const at = premises();
  await overlay(at("in/evil"), at(NASTY));
  const header = readFileSync(at("in/evil")).subarray(0, 512);
  await create(at("in/disk"), { format: "raw", size: SIZE });
  await closing(await openDisk(at("in/disk")), async (disk) => {
    await expect(disk.write(0, header)).rejects.toMatchObject({ code: "DENIED" });
    expect(disk.tryWrite(0, header, 0, 512)).toBe(false);
    const halves = await Promise.allSettled([disk.write(0, header.subarray(0, 2)), disk.write(2, header.subarray(2))]);
    expect(halves.map(({ status }) => status)).toEqual(["fulfilled", "rejected"]);
  });
  expect((await qemu.info(at("in/disk"))).format).toBe("raw");
});

test("names reach the terminal escaped, also where nothing fails", async () => {
  const at = premises();
  await overlay(at("in/evil"), at(NASTY));
  await qemu.img("snapshot", "-c", NASTY, at("in/evil"));
  await qemu.img("bitmap", "--add", at("in/evil"), NASTY);
  for (const use of ["info --backing-chain evil", "info --output json evil", "map evil", "snapshot -l evil", "tree"]) {
    const printed = await svd(use.split(" "), { cwd: at("in") });
    expect(printed, use).toContain("secret\\u001b");
    expect(printed, use).not.toMatch(CONTROLS);
  }
});
