import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { SUMMARIES } from "../../src/cli/catalog.js";
import { loadCommand } from "../../src/cli/command.js";
import { run } from "../support/process.js";

const flagsIn = (text) => [...text.matchAll(/(?<=[`\s[(])--?[a-zA-Z][a-z-]*/g)].map(([flag]) => flag);
const page = readFileSync("docs/commands.md", "utf8");
const rows = new Map(
  [...page.matchAll(/^\| (?:qemu-nbd, as )?`(\w+)` \|((?:[^|\n]*\|){4})$/gm)].map(([, name, cells]) => [
    name,
    cells.split("|"),
  ]),
);

test("the table has every command and flag of qemu-img", async () => {
  const syntax = /Command syntax:\n(.*?)\n\n/s.exec(await run("qemu-img", ["--help"]))[1];
  for (const line of syntax.split("\n")) {
    const name = line.trim().split(" ")[0];
    expect([...rows.keys()]).toContain(name);
    if (!SUMMARIES.has(name)) continue;
    const listed = [...flagsIn(rows.get(name).join(" ")), "--object", "--image-opts"];
    expect(listed, name).toEqual(expect.arrayContaining(flagsIn(line)));
  }
});

test("each command takes the flags that the table says it does, and no absent one", async () => {
  expect(rows.size).toBe(16);
  for (const [name, [same, different, noEffect, absent]] of rows) {
    const command = await loadCommand(name);
    expect(command === undefined, name).toBe(absent.includes("the command"));
    const taken = Object.entries(command?.flags ?? {})
      .flatMap(([key, { alias = [] }]) => [key, alias].flat())
      .map((flag) => (flag.length > 1 ? `--${flag}` : `-${flag}`));
    expect(taken, name).toEqual(expect.arrayContaining(flagsIn(same + different + noEffect)));
    expect(flagsIn(absent).filter((flag) => taken.includes(flag))).toEqual([]);
  }
});
