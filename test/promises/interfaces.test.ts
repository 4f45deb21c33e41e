// What a release offered, this svd still offers, and it asks for nothing more. record.ts makes the records.
import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { SUMMARIES } from "../../src/cli/catalog.js";
import { loadCommand } from "../../src/cli/command.js";
import { run, SVD } from "../support/process.js";
import { scratch } from "../support/scratch.js";
import { describeAnswers } from "./answers.js";
import { describeFlags } from "./flags.js";
import { describeLibrary } from "./library.js";

const RECORDS = readdirSync("test/fixtures/promises").map((name) => [
  name,
  JSON.parse(readFileSync(`test/fixtures/promises/${name}`, "utf8")),
]);
const wordsOf = (line) => line.split(" ").filter(Boolean);

function broken(promised, { facts, needs = {} }) {
  const lost = Object.entries(promised.facts).flatMap(([place, line]) =>
    wordsOf(line)
      .filter((word) => !facts[place]?.includes(word))
      .map((word) => `${place} has lost ${word}`),
  );
  const demanded = Object.entries(promised.needs).flatMap(([place, line]) =>
    (needs[place] ?? []).filter((word) => !wordsOf(line).includes(word)).map((word) => `${place} now needs ${word}`),
  );
  return [...lost, ...demanded];
}

function expectKept(part, today) {
  expect(RECORDS.map(([name]) => name)).toContain("0.1.0.json");
  for (const [name, record] of RECORDS) expect(broken(record[part], today), name).toEqual([]);
}

test("a loss and a new demand are both noticed", () => {
  const promised = { facts: { f: "a? b" }, needs: { f: "b" } };
  expect(broken(promised, { facts: { f: ["a", "b"] }, needs: { f: ["a", "b"] } })).toEqual([
    "f has lost a?",
    "f now needs a",
  ]);
});

test("the library keeps its exports, their arguments and their results, and the bundles have them", async () => {
  const today = describeLibrary(process.cwd());
  expectKept("library", today);
  for (const place of Object.keys(today.facts).filter((each) => each.endsWith(" values"))) {
    const program = `console.log(Object.keys(await import("${place.split(" ")[0]}")).join(" "))`;
    const bundled = await run(process.execPath, ["--input-type=module", "-e", program]);
    expect(wordsOf(bundled.trim()).sort()).toEqual(today.facts[place].toSorted());
  }
});

test("commands keep their flags, choices, defaults and operands", async () => {
  expectKept("flags", await describeFlags(SUMMARIES.keys(), loadCommand));
});

test("JSON output, the control API and the metrics keep their keys", async () => {
  const today = await describeAnswers(SVD, scratch()());
  expect(today.refused).toEqual([]);
  expectKept("answers", today);
  const untried = [];
  for (const name of SUMMARIES.keys()) {
    const isTried = Object.keys(today.facts).some((step) => step.startsWith(`${name} `));
    if ((await loadCommand(name)).flags.output && !isTried) untried.push(name);
  }
  // These need a running QEMU. They print the library's results, whose keys are recorded with its types.
  expect(untried).toEqual(["checkpoint", "resume"]);
});
