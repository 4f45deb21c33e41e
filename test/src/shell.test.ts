import { readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { parseArguments } from "../../src/cli/parse.js";
import { noise } from "../support/bytes.js";
import { attemptSvd, SVD, start, startSvd } from "../support/process.js";
import { scratch } from "../support/scratch.js";

/** Runs a shell command on a real terminal, in a folder from which `svd` can be called. */
function onTerminal(at, command) {
  symlinkSync(SVD, at("svd"));
  const env = {
    ...process.env,
    PATH: `${at()}:${process.env.PATH}`,
    TERM: "dumb",
    SHELL: "/bin/sh",
    HISTFILE: "",
    INPUTRC: "/dev/null",
  };
  return start("script", ["-qefc", command, "/dev/null"], { cwd: at(), env });
}

test("Tab completes commands, flags, values and files in bash", async () => {
  const at = scratch();
  writeFileSync(at("disk one.qcow2"), "");
  const bash = onTerminal(at, "bash --norc --noprofile -i");
  // Ctrl-A and `echo` turn each completed line into one that prints itself.
  const lines = ["svd conv\t--target-is\t-O q\tdis\t", "svd map --output=j\t", "svd repo veri\t"];
  bash.child.stdin.write("source <(svd completion bash); echo ready$?\n");
  await bash.waitFor(/ready0/);
  bash.child.stdin.write(`${lines.map((line) => `${line}\x01echo got$? \n`).join("")}exit\n`);
  const { stdout } = await bash.exited;
  expect([...stdout.matchAll(/got0 (.*)\r/g)].map(([, line]) => line)).toEqual([
    "svd convert --target-is-zero -O qcow2 disk one.qcow2",
    "svd map --output=json",
    "svd repo verify",
  ]);
});

test("a terminal gets a bar unasked, and Ctrl-C wipes it and leaves the old target", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(8 << 20));
  writeFileSync(at("out"), "old");
  const shell = onTerminal(at, "exec svd convert -r 1k -c -O qcow2 in out");
  await shell.waitFor(/\[\.{30}\] \(0\.00\/100%\)\r/);
  shell.child.stdin.write("\x03");
  const { code, stdout } = await shell.exited;
  expect([code, stdout]).toEqual([130, expect.stringContaining("\r\x1b[Ksvd: cancelled")]);
  expect(readdirSync(at())).toEqual(["in", "out", "svd"]);
  expect(readFileSync(at("out"), "utf8")).toBe("old");
});

test("the bar fills up, and is gone before the result is printed", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(4096));
  const { stdout } = await onTerminal(at, "svd compare in in").exited;
  expect(stdout).toContain(`[${"#".repeat(30)}] (100.00/100%)\r\r\x1b[KImages are identical.`);
});

test("off a terminal, progress needs -p, and SIGTERM leaves no data file", async () => {
  const at = scratch();
  writeFileSync(at("in"), noise(1 << 20));
  const slow = startSvd("convert -p -r 1k -Oqcow2 -o data_file=data in out".split(" "), { cwd: at() });
  await slow.waitFor(/ {4}\(0\.00\/100%\)\r/);
  expect((await slow.stop()).code).toBe(143);
  expect(readdirSync(at())).toEqual(["in"]);
  const tuned = "convert -t none -T none -W -C -m16 -S 4k in out".split(" ");
  expect(await attemptSvd(tuned, { cwd: at() })).toMatchObject({ code: 0, stdout: "", stderr: "" });
});

const COMMAND = {
  usage: "FILE",
  operands: [1, 2],
  flags: {
    quiet: { alias: "q", type: "boolean" },
    format: { alias: "f", type: "string", choices: ["raw", "qcow2"], default: "raw" },
    options: { alias: "o", type: "string", array: true },
    count: { alias: "m", type: "number", implies: "quiet" },
  },
};
const parse = (line) => parseArguments("test", COMMAND, line.split(" "));

test("arguments are read as getopt reads them", () => {
  expect(parse("-qfqcow2 true -o a=1 -ob=2 --options=-c -m-2 -1G")).toEqual({
    flags: { quiet: true, format: "qcow2", options: ["a=1", "b=2", "-c"], count: -2 },
    operands: ["true", "-1G"],
  });
  expect(parse("-f qcow2 -o -h --format raw -- --help 010")).toEqual({
    flags: { format: "raw", options: ["-h"] },
    operands: ["--help", "010"],
  });
});

test.for([
  ["a -z", "unknown option -z"],
  ["a --constructor", "unknown option --constructor"],
  ["a -f", "-f needs a value"],
  ["a -f vmdk", "-f must be one of raw, qcow2, not 'vmdk'"],
  ["a -q -m x", "-m takes a number"],
  ["a -m 1", "--count needs --quiet"],
  ["a --quiet=no", "--quiet takes no value"],
  ["-q", "too few arguments"],
  ["a b c", "unexpected argument 'c'"],
])("'%s' is refused with: %s", ([line, reason]) => {
  expect(() => parse(line)).toThrow(reason);
});
