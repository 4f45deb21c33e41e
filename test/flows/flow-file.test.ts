import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { HostFile } from "../../driver/host/file.js";
import { checkFlow } from "../../flows/check.js";
import { readFlow } from "../../flows/plan/flow-file.js";
import { flowFolder } from "../support/flows.js";
import { qemu } from "../support/qemu.js";

const FLOW = `# Größe
steps:
  - name: base
    run: ./install.sh "$SVD_DISK_root"
    writes: { root: { size: 8G } }
  - name: café
    run: |
      ./add-nginx.sh "$SVD_DISK_web"
      echo done
    retries: 1
    memory: 2G
    writes:
      web:
        from: root
        save: web.qcow2
  - name: test
    run: ./check.sh "$SVD_DISK_web"
    reads: [web]
`;

function meaningOf(content) {
  const at = flowFolder(content);
  return readFlow(at("flow.yaml")).steps.map(({ name, run, retries, bookedBytes, reads, writes }) => ({
    ...{ name, run, retries, bookedBytes, reads: reads.map((disk) => disk.name) },
    writes: writes.map((disk) => [disk.name, disk.sizeBytes, disk.origin.base?.name, disk.savePath?.replace(at(), "")]),
  }));
}

const MEANING = [
  {
    name: "base",
    run: './install.sh "$SVD_DISK_root"',
    retries: 0,
    reads: [],
    writes: [["root", 2 ** 33, undefined, undefined]],
  },
  {
    ...{ name: "café", run: './add-nginx.sh "$SVD_DISK_web"\necho done\n', retries: 1, bookedBytes: 2 ** 31 },
    ...{ reads: [], writes: [["web", undefined, "root", "/web.qcow2"]] },
  },
  { name: "test", run: './check.sh "$SVD_DISK_web"', retries: 0, reads: ["web"], writes: [] },
];
const AS_JSON = {
  steps: [
    { name: "base", run: MEANING[0].run, reads: null, writes: { root: { size: 2 ** 33 } } },
    {
      name: "café",
      run: MEANING[1].run,
      retries: 1,
      memory: "2G",
      writes: { web: { from: "root", save: "web.qcow2" } },
    },
    { name: "test", run: MEANING[2].run, reads: ["web"] },
  ],
};

test.for([
  ["plainly", FLOW],
  ["with CRLF", FLOW.replaceAll("\n", "\r\n")],
  ["with CR", FLOW.replaceAll("\n", "\r")],
  ["with a byte order mark", `\ufeff${FLOW}`],
  ["as UTF-16", Buffer.from(`\ufeff${FLOW}`, "utf16le")],
  ["as big-endian UTF-16", Buffer.from(`\ufeff${FLOW}`, "utf16le").swap16()],
  ["with accents apart", FLOW.normalize("NFD")],
  ["with Latin-1 in a comment", Buffer.concat([Buffer.from("# ö\n", "latin1"), Buffer.from(FLOW)])],
  ["without a last newline", FLOW.trimEnd()],
  ["with Ctrl-Z", `${FLOW}\x1a`],
  ["with no-break spaces", FLOW.replace(/^[ -]+(\w+: )?/gm, (start) => start.replaceAll(" ", "\u00a0"))],
  ["with document markers", `---\n${FLOW}...\n`],
  ["with one disk for a list", FLOW.replace("[web]", "web")],
  ["with a point in a count", FLOW.replace("retries: 1", "retries: 1.0")],
  ["with a merge", FLOW.replace("retries: 1", "<<: [&a { retries: 1, name: other }, *a]")],
  ["as JSON", JSON.stringify(AS_JSON)],
  ["as JSON with tabs", JSON.stringify(AS_JSON, null, "\t")],
])("a flow means the same when saved %s", ([, content]) => {
  expect(meaningOf(content)).toEqual(MEANING);
});

test("what looks like a number or a truth value stays as it was typed", () => {
  const [step] = meaningOf("steps: [{ name: 1.10, run: true, writes: { no: { size: 1k, save: 010 } } }]");
  expect(step).toMatchObject({ name: "1.10", run: "true", writes: [["no", 1024, undefined, "/010"]] });
});

const changed = (from, to) => FLOW.replace(from, () => to);
const many = (count, item) => Array.from({ length: count }, (_, n) => item(n)).join("");
const LAUGHS = `steps:\n- { name: a, run: b, <<: [&m0 { retries: 1 }${many(9, (n) => `, &m${n + 1} { <<: [${`*m${n}, `.repeat(9)}] }`)}] }`;

test.for([
  ["unknown key 'retires' in a step", 10, changed("retries", "retires"), "Did you mean retries?"],
  ["unknown key 'Save' in web", 15, changed("save", "Save"), "Did you mean save?"],
  ["unknown key 'jobs' in the flow", 2, changed("steps", "jobs"), "It takes steps."],
  ["no step writes a disk named 'wbe'", 18, changed("[web]", "[wbe]"), "Did you mean web?"],
  ["no step writes a disk named 'debian'", 14, changed("from: root", "from: debian"), "For an image, write ./debian."],
  ["cycle: 'base' needs web from 'café', 'café' needs root from 'base'", 3, changed("size: 8G", "from: web")],
  ["cycle: 'café' needs web from 'café'", 6, changed("retries: 1", "reads: web")],
  ["disk 'root' is already written on line 5", 13, changed("  web:", "  root:")],
  ["the step on line 3 is named 'base' too", 16, changed("name: test", "name: base")],
  ["'retries' is given twice", 11, changed("memory: 2G", "retries: 2")],
  ["invalid size '8 gigs'", 5, changed("8G", "8 gigs")],
  ["invalid memory 'lots'", 11, changed("2G", "lots")],
  ["size must be more than 0", 5, changed("8G", "0")],
  ["at most 16 TiB", 5, changed("8G", "17T")],
  ["size is less than the 8589934592 bytes of from", 13, changed("save: web.qcow2", "size: 1G")],
  ["disk 'root' needs size or from", 5, changed("size: 8G", "")],
  ["from is empty", 5, changed("size: 8G", "size: 8G, from: ")],
  ["save is empty", 15, changed("web.qcow2", "")],
  ["no step writes a disk named 'ROOT'", 14, changed("from: root", "from: ROOT"), "Did you mean root?"],
  ["invalid disk name 'my-root'", 5, changed("{ root", "{ my-root")],
  ["retries is a whole number", 10, changed("retries: 1", "retries: -1")],
  ["a step needs a name", 16, changed("name: test", "retries: 0")],
  ["step 'test' needs run", 16, changed('run: ./check.sh "$SVD_DISK_web"', "run:")],
  ["run must be text", 17, changed('./check.sh "$SVD_DISK_web"', "[ -e x ]"), "Put it in quotes."],
  ["YAML would drop this '!'", 17, changed("./check.sh", "! ./check.sh")],
  ["writes must be a map", 5, changed("{ root: { size: 8G } }", "[root]")],
  ["steps must be a list", 1, "steps:\n  a: { run: b }"],
  ["invalid YAML", 10, changed("    retries", "\tretries")],
  ["invalid YAML", 17, changed("./check.sh", "echo a: b")],
  ["holds one document", 19, `${FLOW}---\n${FLOW}`],
  ["no anchor is named 'x'", 10, changed("retries: 1", "<<: *x")],
  ["merges are nested too deeply", 1, "steps: [&a { <<: *a }]"],
  ["aliases expand to too much", 2, LAUGHS],
  ["invalid YAML", 1, `steps: ${"[".repeat(20_000)}`],
  ["name is not UTF-8 text", 6, Buffer.from(FLOW, "latin1")],
  ["the flow has no steps", 1, ""],
  ["at most 2000 steps", 2002, `steps:\n${"- a\n".repeat(2001)}`],
  ["at most 256 disks", 1, `steps: [{ name: a, run: b, reads: [${"d, ".repeat(257)}] }]`],
  ["at most 100 KiB", 17, changed("./check.sh", "x".repeat(103_000))],
  ["takes a path, not a URL", 14, changed("from: root", "from: nbd://host/a")],
  ["gone.qcow2: ", 13, changed("from: root", "from: gone.qcow2")],
  ["nowhere", 13, changed("web.qcow2", "nowhere/web.qcow2")],
  ["is not a regular file", 13, changed("web.qcow2", "tmp")],
  ["a disk is saved as qcow2, or as raw", 13, changed("web.qcow2", "web.vmdk")],
  ["this is the flow file", 13, changed("web.qcow2", "flow.yaml")],
  ["this is where root is saved", 13, changed("size: 8G", "size: 8G, save: tmp/../web.qcow2")],
  ["both starts from this file and saves web to it", 5, changed("size: 8G", "from: web.qcow2")],
])("%s, on line %i", async ([reason, line, content, hint]) => {
  const file = flowFolder(content)("flow.yaml");
  const error = await checkFlow(file).catch((thrown) => thrown);
  expect(error.message).toContain(reason);
  expect(error.message.split(": ")[0]).toBe(`${file}:${line}`);
  if (hint) expect(error.hint).toBe(hint);
});

test("what is no flow file is refused by name", async () => {
  const at = flowFolder(Buffer.from("QFI\xfb\0\0\0\x03", "latin1"));
  writeFileSync(at("long"), `${FLOW}#${"x".repeat(1 << 20)}`);
  const reasons = { "flow.yaml": "is not a text file", long: "a flow file has at most 1 MiB", tmp: "", gone: "" };
  for (const [name, reason] of Object.entries(reasons)) {
    await expect(checkFlow(at(name))).rejects.toThrow(`${at(name)}: ${reason}`);
  }
});

test("a save is refused beforehand if it would replace an image in use, or one below a source", async () => {
  const at = flowFolder("steps: [{ name: a, run: b, writes: { a: { from: in/top.qcow2, save: link.qcow2 } } }]");
  mkdirSync(at("in"));
  await qemu.create(at("in/base.qcow2"), { size: "1M" });
  await qemu.create(at("in/top.qcow2"), { backing: "base.qcow2" });
  symlinkSync("in/base.qcow2", at("link.qcow2"));
  await expect(checkFlow(at("flow.yaml"))).rejects.toThrow(/flow.yaml:1: .*is itself a part of/);

  writeFileSync(at("flow.yaml"), "steps: [{ name: a, run: b, writes: { a: { size: 1M, save: link.qcow2 } } }]");
  const user = new HostFile(at("in/base.qcow2"), "read");
  await expect(checkFlow(at("flow.yaml"))).rejects.toMatchObject({ code: "LOCKED" });
  user.close();
  await checkFlow(at("flow.yaml"));
});

test("a disk's variable that a step will not have gets a notice", async () => {
  const [at, notices] = [flowFolder(changed("[web]", "[root]")), []];
  await checkFlow(at("flow.yaml"), { onNotice: (notice) => notices.push(notice) });
  expect(notices).toEqual([expect.stringContaining("flow.yaml:16: $SVD_DISK_web is not set in 'test'")]);
});
