// Records what a release promises: npx tsx test/promises/record.ts BUILT_CHECKOUT > test/fixtures/promises/NAME.json
import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { describeAnswers } from "./answers.js";
import { describeFlags } from "./flags.js";
import { describeLibrary } from "./library.js";

const root = resolve(process.argv[2]);
const inLines = (places) =>
  Object.fromEntries(Object.entries(places).map(([place, words]) => [place, words.join(" ")]));

const { SUMMARIES } = await import(`${root}/src/cli/catalog.ts`);
const load = async (name) => (await import(`${root}/src/cli/commands/${name.replace(" ", "-")}.ts`)).default;
const flags = await describeFlags(SUMMARIES.keys(), load);
const library = describeLibrary(root, { brief: true });
const folder = realpathSync(mkdtempSync(join(tmpdir(), "svd-")));
const answers = await describeAnswers(`${root}/dist/svd.js`, folder).finally(() => rmSync(folder, { recursive: true }));
for (const step of answers.refused) console.error(`Left out: ${step.trim()}`);

const record = {
  library: { facts: inLines(library.facts), needs: inLines(library.needs) },
  flags: { facts: inLines(flags.facts), needs: inLines(flags.needs) },
  answers: { facts: inLines(answers.facts), needs: {} },
};
console.log(JSON.stringify(record, undefined, 1));
