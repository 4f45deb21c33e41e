import { expect, test, vi } from "vitest";
import { SUMMARIES } from "../../src/cli/catalog.js";
import { loadCommand } from "../../src/cli/command.js";
import { printHelp } from "../../src/cli/help.js";
import { valueName } from "../../src/cli/value-names.js";
import { attemptSvd, svd } from "../support/process.js";

const printed = vi.hoisted(() => []);
vi.mock("../../src/cli/terminal.js", async (original) => ({
  ...(await original()),
  printLine: (line) => printed.push(line),
}));

test("the overview says where to start, and names every command in under 60 lines", async () => {
  const text = await svd(["--help"]);
  expect(text).toMatch(/Start here:\n {2}svd create .*\n {2}svd serve /);
  expect(text.split("\n").length).toBeLessThan(60);
  for (const [first, second = ""] of [...SUMMARIES.keys()].map((name) => name.split(" "))) {
    expect(text).toMatch(new RegExp(`^ {2}${first} .*${second}`, "m"));
  }
});

test("a family of commands has a list of its own", async () => {
  const text = await svd(["repo", "--help"]);
  expect(text).toMatch(/repo init +Make a repository/);
  expect(text).not.toContain("convert");
  expect(await attemptSvd(["repo"])).toMatchObject({ code: 1, stdout: text });
});

test("--help shows the flags, their values and an example", async () => {
  expect(await svd(["convert", "--help"])).toMatch(/-c, --compress.*Examples:\n {2}svd convert/s);
  expect(await svd(["help", "serve"])).toMatch(/\nNBD:\n {2}-k, --socket PATH +Listen on/);
});

test.for([...SUMMARIES.keys()])("the help of %s has each flag once, with its value and its meaning", async (name) => {
  const command = await loadCommand(name);
  printed.length = 0;
  printHelp(name, command);
  const text = printed.join(" ").replace(/ +/g, " ");
  expect(text).toContain(`Usage: svd ${name} `);
  for (const [key, flag] of Object.entries(command.flags)) {
    const terms = printed.map((line) => new RegExp(`^ {2}(?:-\\w,| {3}) --${key}( \\S+)?(?: {2}|$)`).exec(line));
    const values = terms.filter(Boolean).map(([, value = ""]) => value.trim());
    const named = flag.type === "boolean" ? "" : expect.stringMatching(/^(\[?[A-Z]|\w+\|\w)/);
    expect(values, key).toEqual(flag.hidden ? [] : [named]);
    if (flag.hidden) continue;
    for (const words of [flag.describe, ...(flag.choices ?? [])]) expect(text, key).toContain(words);
  }
  expect(Object.keys(command.flags)).toEqual(expect.arrayContaining(Object.values(command.sections ?? {}).flat()));
});

test.for([
  ["agent-socket", { type: "string" }, "PATH"],
  ["memory-size", { type: "string" }, "SIZE"],
  ["log-dir", { type: "string" }, "FOLDER"],
  ["retries", { type: "number" }, "N"],
  ["colour", { type: "string", choices: ["on", "off"] }, "on|off"],
  ["machine-type", { type: "string" }, "TYPE"],
  ["socket", { type: "string", value: "FD" }, "FD"],
])("a new flag --%s gets a name for its value", ([name, flag, expected]) => {
  expect(valueName(name, flag)).toBe(expected);
});
