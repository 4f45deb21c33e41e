import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { loadZstd } from "../../../driver/codec/zstd.js";
import { MiB } from "../../../format/units.js";
import { flattenContainer } from "../../../tools/publish/flatten.js";
import { Workspace } from "../../../tools/publish/workspace.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { debugfs, digestOf, dockerArchive, tar, writeOciLayout } from "../../support/container.js";
import { scratch } from "../../support/scratch.js";

async function flatten(source, options = {}) {
  const workspace = await Workspace.create();
  onTestFinished(() => workspace.remove());
  return flattenContainer(source, workspace, { size: 128 * MiB, ...options });
}

const flattenLayers = (...layers) => flatten(writeOciLayout(scratch()(), [{ layers: layers.map(tar) }]));

/** Each path, with a file's text, `-> TARGET` or `/`. */
function listing(image) {
  const out = scratch()();
  debugfs(image, `rdump / ${out}`);
  const found = {};
  const walk = (folder) => {
    for (const entry of fs.readdirSync(join(out, folder), { withFileTypes: true })) {
      const path = join(folder, entry.name);
      if (entry.isSymbolicLink()) found[path] = `-> ${fs.readlinkSync(join(out, path))}`;
      else if (entry.isFile()) found[path] = fs.readFileSync(join(out, path), "utf8");
      else if (path !== "lost+found") {
        found[path] = "/";
        walk(path);
      }
    }
  };
  walk("");
  return found;
}

const directory = (path, more = {}) => ({ path, kind: "directory", mode: 0o755, ...more });
const symlink = (path, link) => ({ path, kind: "symlink", link });
const hardlink = (path, link) => ({ path, kind: "hardlink", link });

test("modes, owners, times, devices, links and binary attributes all arrive", async () => {
  const capability = Buffer.from("0100000200200000000000000000000080ff0a00", "hex");
  const image = await flattenLayers([
    directory("./", { mode: 0o750, uid: 7 }),
    directory("tmp", { mode: 0o1777, xattrs: { "user.note": Buffer.from("hello") } }),
    {
      path: "ping",
      mode: 0o4755,
      uid: 100_000,
      gid: 4e9,
      mtime: 1e9 + 5,
      xattrs: { "security.capability": capability },
    },
    hardlink("tmp/ping6", "ping"),
    { path: "null", kind: "character", mode: 0o666, device: [1, 3] },
    { path: "disk", kind: "block", device: [259, 70_000] },
    { path: "pipe", kind: "fifo" },
  ]);
  expect(debugfs(image, "stat /")).toMatch(/Mode: +0750.*User: +7 /s);
  expect(debugfs(image, "stat tmp")).toMatch(/Mode: +01777.*user.note \(5\) = "hello"/s);
  const ping = debugfs(image, "stat ping");
  expect(ping).toMatch(/Mode: +04755.*User: +100000 +Group: +(4000000000|-294967296) .*Links: 2.*mtime: 0x3b9aca05/s);
  expect(debugfs(image, "stat tmp/ping6")).toBe(ping);
  expect(debugfs(image, "ea_get -x ping security.capability").replaceAll(" ", "")).toContain(
    capability.toString("hex"),
  );
  expect(debugfs(image, "stat null")).toMatch(/character special.*number: 01:03/s);
  expect(debugfs(image, "stat disk")).toMatch(/block special.*number: 259:70000/s);
  expect(debugfs(image, "stat pipe")).toContain("FIFO");
});

test("whiteouts hide only lower layers, and what they hide is nowhere on the disk", async () => {
  const secret = "a password that was deleted ".repeat(500);
  const bigAttribute = { "user.big": noise(2000) };
  const image = await flattenLayers(
    [
      { path: "etc/secret", content: secret, xattrs: bigAttribute },
      directory("opaque/old", { xattrs: bigAttribute }),
      { path: "opaque/old/file" },
      { path: "linked", content: "kept" },
      hardlink("twin", "linked"),
      { path: "real/file", content: "real" },
      symlink("alias", "real"),
    ],
    [
      { path: "etc/.wh.secret" },
      { path: "opaque/new", content: "new" },
      { path: "opaque/.wh..wh..opq" },
      { path: ".wh.linked" },
      directory("alias"),
      { path: "alias/.wh..wh..opq" },
    ],
  );
  expect(listing(image)).toEqual({
    ...{ etc: "/", opaque: "/", alias: "/", real: "/" },
    ...{ "opaque/new": "new", twin: "kept", "real/file": "real" },
  });
  expect(debugfs(image, "stat twin")).toContain("Links: 1");
  expect(fs.readFileSync(image).includes("a password")).toBe(false);
  execFileSync("/sbin/e2fsck", ["-f", "-n", image], { stdio: "pipe" });
});

test("any stack of layers gives the tree that a plain model gives", async () => {
  const path = fc.array(fc.constantFrom("a", "b"), { minLength: 1, maxLength: 3 }).map((names) => names.join("/"));
  const change = fc.record({
    path,
    action: fc.constantFrom("file", "file", "directory", "whiteout", "opaque", "link"),
  });
  const layers = fc.array(fc.array(change, { minLength: 2, maxLength: 6 }), { minLength: 2, maxLength: 4 });
  const property = fc.asyncProperty(layers, async (changes) => {
    const model = new Map();
    const removeUnder = (prefix) => {
      for (const key of model.keys()) if (`${key}/`.startsWith(prefix)) model.delete(key);
    };
    const archives = changes.map((layer, number) => {
      const [entries, whiteouts] = [[], []];
      for (const { path, action } of layer) {
        if (action === "whiteout") whiteouts.push({ path: path.replace(/\w$/, ".wh.$&") });
        if (action === "whiteout") removeUnder(`${path}/`);
        if (action === "opaque") whiteouts.push({ path: `${path}/.wh..wh..opq` });
        if (action === "opaque") for (const name of "ab") removeUnder(`${path}/${name}/`);
      }
      for (const { path, action } of layer.filter(({ action }) => !["whiteout", "opaque"].includes(action))) {
        for (let length = 1; length <= path.length; length += 2) {
          const step = path.slice(0, length);
          const source = [...model].find(([key, value]) => value !== "/" && key !== step);
          let [entry, value] = [directory(step), "/"];
          if (step === path && action === "link" && source) [entry, value] = [hardlink(step, source[0]), source[1]];
          if (step === path && action === "file") value = `${number} ${entries.length}`;
          if (step === path && action === "file") entry = { path, content: value };
          if (value !== "/" || model.get(step) !== "/") removeUnder(`${step}/`);
          model.set(step, value);
          entries.push(entry);
        }
      }
      return [...entries, ...whiteouts];
    });
    expect(listing(await flattenLayers(...archives))).toEqual(Object.fromEntries(model));
  });
  await fc.assert(property, { numRuns: 15 });
});

test("names that mean something to debugfs are only names", async () => {
  const names = ['say "hi"', "<12>", "-r", "!ls", "#x", " two  blanks ", "back\\slash", "naïve-日本", "n".repeat(255)];
  const files = names.flatMap((name) => [{ path: `${name}/${name}`, content: name }, symlink(`${name}/l`, name)]);
  const links = Array.from({ length: 300 }, (_, at) => hardlink(`many/${"x".repeat(200)}${at}`, "<12>/<12>"));
  const image = await flattenLayers([...files, ...links], [{ path: ".wh.many" }]);
  const expected = names.flatMap((name) => [
    [name, "/"],
    [`${name}/${name}`, name],
    [`${name}/l`, `-> ${name}`],
  ]);
  expect(listing(image)).toEqual(Object.fromEntries(expected));
});

test("a link to the host's files leads to the same path inside the image", async () => {
  const at = scratch();
  const image = await flattenLayers([
    symlink("absolute", at()),
    { path: "absolute/one", content: "1" },
    symlink("relative", `../../../../..${at()}`),
    { path: "relative/two", content: "2" },
    { path: at("three"), content: "3" },
  ]);
  expect(fs.readdirSync(at())).toEqual([]);
  expect(["one", "two", "three"].map((name) => debugfs(image, `cat ${at(name)}`))).toEqual(["1", "2", "3"]);
});

test.each([
  [[{ path: "a/../../outside" }], "leads out of the image"],
  [[hardlink("stolen", "/etc/hostname")], "not a file in the image"],
  [[symlink("loop", "loop"), { path: "loop/file" }], "loop of symbolic links"],
  [[{ path: "file" }, { path: "file/inner" }], "lies under a file"],
  [[{ path: "two\nlines" }], "line break"],
  [[{ path: "n".repeat(256) }], "longer than 255"],
  [[{ path: "big", xattrs: { "user.big": noise(5000) } }], "too large for ext4"],
])("a layer that cannot be laid out is refused: %#", async (entries, reason) => {
  await expect(flattenLayers(entries)).rejects.toThrow(new RegExp(`layer blobs/sha256/.*${reason}`, "s"));
});

test("one image gives the same bytes from every kind of archive, in any time zone and umask", async () => {
  const at = scratch();
  const many = Array.from({ length: 100 }, (_, at) => ({ path: `indexed/${"x".repeat(200)}${at}` }));
  const base = tar([{ path: "bin/tool", content: noise(MiB) }, symlink("sbin", "bin"), ...many]);
  const layers = [base, tar([{ path: "sbin/more", content: "more" }]), base];
  const expected = fs.readFileSync(await flatten(writeOciLayout(at("plain"), [{ layers }])));

  const zstd = await loadZstd();
  const frames = new Map(await Promise.all(layers.map(async (layer) => [layer, await zstd.compress(layer)])));
  writeOciLayout(at("zstd"), [{ layers }], (layer) => frames.get(layer));
  execFileSync("tar", ["-cf", at("oci.tar"), "-C", writeOciLayout(at("gzip"), [{ layers }], gzipSync), "."]);
  fs.writeFileSync(at("docker.tar.gz"), gzipSync(dockerArchive(layers)));
  vi.stubEnv("TZ", "Asia/Tokyo");
  const umask = process.umask(0o077);
  onTestFinished(() => {
    process.umask(umask);
    vi.unstubAllEnvs();
  });
  for (const source of ["zstd", "oci.tar", "docker.tar.gz"]) {
    expectSameBytes(fs.readFileSync(await flatten(at(source))), expected, source);
  }
  // The superblock's times of the last write, the last check and its making.
  expect([0x30, 0x40, 0x108].map((field) => expected.readUInt32LE(1024 + field))).toEqual([1e9, 1e9, 1e9]);
});

test.each(["gnu", "posix", "ustar"])("a layer written by GNU tar in %s format is read", async (format) => {
  const at = scratch();
  const deep = `${"d".repeat(90)}/${"e".repeat(50)}`;
  fs.mkdirSync(at("root", deep), { recursive: true });
  fs.writeFileSync(at("root", deep, "file"), "deep");
  fs.symlinkSync(format === "ustar" ? "short" : deep, at("root/link"));
  const layer = execFileSync("tar", ["-c", `--format=${format}`, "-C", at("root"), "."]);
  const found = listing(await flatten(writeOciLayout(at("image"), [{ layers: [layer] }])));
  expect(found).toMatchObject({ [`${deep}/file`]: "deep", link: `-> ${fs.readlinkSync(at("root/link"))}` });
});

test("a tag and a platform choose among images, and without them the choices are listed", async () => {
  const image = (tag, architecture) => ({ tag, architecture, layers: [tar([{ path: `${tag}-${architecture}` }])] });
  const images = ["one", "two"].flatMap((tag) => ["amd64", "arm64"].map((architecture) => image(tag, architecture)));
  const layout = writeOciLayout(scratch()(), images);
  expect(listing(await flatten(layout, { tag: "two", platform: "linux/arm64" }))).toEqual({ "two-arm64": "" });
  await expect(flatten(layout)).rejects.toMatchObject({ hint: expect.stringContaining("two for linux/arm64") });
});

test("a damaged, cut or misplaced archive is refused", async () => {
  const at = scratch();
  const layer = tar([{ path: "file", content: noise(100_000) }]);
  const blob = (name) => at(name, "blobs", digestOf(layer).replace(":", "/"));
  for (const name of ["changed", "cut", "linked"]) writeOciLayout(at(name), [{ layers: [layer] }]);
  fs.writeFileSync(blob("changed"), tar([{ path: "other" }]));
  fs.truncateSync(blob("cut"), 50_000);
  fs.renameSync(blob("linked"), at("outside"));
  fs.symlinkSync(at("outside"), blob("linked"));
  writeOciLayout(at("gzip"), [{ layers: [layer] }], (bytes) => gzipSync(bytes).subarray(0, 9000));
  fs.writeFileSync(at("export.tar"), layer);
  fs.writeFileSync(at("cut.tar"), dockerArchive([layer]).subarray(0, 50_000));
  await expect(flatten(at("changed"))).rejects.toThrow("does not match its digest");
  await expect(flatten(at("cut"))).rejects.toThrow("does not match its digest");
  await expect(flatten(at("cut.tar"))).rejects.toThrow("cut short");
  await expect(flatten(at("linked"))).rejects.toThrow("leads out of the image's folder");
  await expect(flatten(at("gzip"))).rejects.toThrow("damaged gzip data");
  await expect(flatten(at("export.tar"))).rejects.toThrow("not a container image");
});

test("a platform without a variant means the baseline, and one image that is listed twice is one choice", async () => {
  const image = (name, more) => ({ layers: [tar([{ path: name, content: "" }])], tag: "os", ...more });
  const layout = writeOciLayout(scratch()("layout"), [
    image("v2", { architecture: "amd64", variant: "v2" }),
    image("plain", { architecture: "amd64" }),
    image("plain", { architecture: "amd64", tag: "alias" }),
    image("arm", { architecture: "arm64", variant: "v8" }),
  ]);
  for (const [platform, name] of Object.entries({ amd64: "plain", "amd64/v2": "v2", arm64: "arm" })) {
    expect(listing(await flatten(layout, { platform: `linux/${platform}` }))).toEqual({ [name]: "" });
  }
});
