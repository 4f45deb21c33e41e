// What is shown but not run must still be something that svd accepts.
import { expect, test } from "vitest";
import { FAMILIES, SUMMARIES, splitCommand } from "../../src/cli/catalog.js";
import { loadCommand } from "../../src/cli/command.js";
import { parseArguments } from "../../src/cli/parse.js";
import * as library from "../../src/index.js";
import * as repositoryLibrary from "../../src/repository.js";
import { PAGES, readPage, svdCalls } from "./pages.js";

const isAboutSvdItself = ([word]) => /^(help|--help|--version|COMMAND)$/.test(word);

/** Why svd would refuse these words, if it would. */
async function refusal(words) {
  const { name, rest } = splitCommand(words);
  const command = await loadCommand(name);
  if (!command) return `unknown command ${name}`;
  try {
    parseArguments(name, command, rest);
  } catch (error) {
    return error.message;
  }
}

/** The same for a mention in a sentence, which may leave out values and operands. */
async function refusalOfMention(words) {
  const { name, rest } = splitCommand(words);
  const command = await loadCommand(name);
  if (!command) return FAMILIES.has(name) ? undefined : `unknown command ${name}`;
  const known = Object.entries(command.flags).flatMap(([key, { alias = [] }]) => [key, alias].flat());
  const named = [...rest.join(" ").matchAll(/(?<![\w-])(?:--([\w-]+)|-([a-zA-Z]))/g)].map(([, a, b]) => a ?? b);
  return named.find((flag) => flag !== "help" && !known.includes(flag));
}

async function refused(calls, judge) {
  expect(calls.length).toBeGreaterThan(0);
  const judged = calls.filter((words) => !isAboutSvdItself(words));
  const reasons = await Promise.all(judged.map(judge));
  return judged.flatMap((words, i) => (reasons[i] ? `svd ${words.join(" ")}: ${reasons[i]}` : []));
}

const pages = PAGES.map(readPage);
const blocksIn = (languages) =>
  pages.flatMap(({ blocks }) => blocks.filter(({ language }) => languages.test(language)));

test("a wrong command, flag or operand is found wherever svd is called", async () => {
  const code = "svd infos a\ncat a | svd map --jsn a # why\nExecStart=/bin/svd check \\\n a 'b c' &\nsvd info a > b";
  expect(await refused(svdCalls(code), refusal)).toEqual([
    "svd infos a: unknown command infos",
    "svd map --jsn a: unknown option --jsn",
    "svd check a b c: unexpected argument 'b c'",
  ]);
});

test("every command in a block of the manual parses", async () => {
  const calls = blocksIn(/^(sh|shell|bash|console|ini|text|)$/).flatMap(({ code }) => svdCalls(code));
  expect(await refused(calls, refusal)).toEqual([]);
});

test("every command and flag that a sentence names exists", async () => {
  // The specifications quote stored text that starts with "svd".
  const guides = PAGES.filter((page) => !page.endsWith("-format.md")).map(readPage);
  const mentions = guides.flatMap(({ prose }) => [...prose.matchAll(/`svd ([^`]+)`/g)]);
  const calls = mentions.map(([, mention]) => mention.split(/\s+/));
  expect(await refused(calls, refusalOfMention)).toEqual([]);
});

test.for([...SUMMARIES.keys()])("the examples of %s --help are of that command, and parse", async (name) => {
  const { examples } = await loadCommand(name);
  const calls = examples.flatMap(([example]) => svdCalls(example));
  expect(calls.map((words) => splitCommand(words).name)).toEqual(examples.map(() => name));
  expect(await refused(calls, refusal)).toEqual([]);
});

test("what the manual's programs import is exported", () => {
  const exported = { svd: library, "svd/repository": repositoryLibrary };
  const imports = blocksIn(/^[jt]s$/).flatMap(({ code }) => [...code.matchAll(/import {([^}]*)} from "(svd.*)"/g)]);
  const names = imports.flatMap(([, list, from]) => list.split(",").map((name) => ({ name: name.trim(), from })));
  expect(names.length).toBeGreaterThan(0);
  expect(names.filter(({ name, from }) => /^\w+$/.test(name) && !(name in exported[from]))).toEqual([]);
});
