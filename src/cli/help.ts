// The text of `svd --help` and `svd COMMAND --help`.
import { CATALOG, SUMMARIES } from "./catalog.js";
import type { Command, Flag } from "./command.js";
import { printLine } from "./terminal.js";
import { usageOf } from "./usage.js";
import { valueName } from "./value-names.js";

type Row = readonly [term: string, meaning: string];

/** A longer term has its meaning on the next line. */
const WIDEST_TERM = 32;

const FIRST_STEPS: Row[] = [
  ["svd create -f qcow2 vm.qcow2 20G", "Make a disk"],
  ["svd serve --vhost-user disk.sock vm.qcow2", "Serve it to a guest"],
  ["svd snapshot vm.qcow2 --name before-upgrade", "Snapshot it while it runs"],
];

function wrap(text: string, width: number): string[] {
  return text.match(new RegExp(`\\S.{0,${width - 1}}(?= |$)|\\S+`, "g")) ?? [];
}

const widthOf = (rows: readonly Row[]): number => Math.max(...rows.map(([term]) => term.length));

function printSection(heading: string, rows: readonly Row[], termWidth = widthOf(rows)): void {
  const columns = Math.min(120, process.stdout.columns || 120);
  printLine("");
  printLine(`${heading}:`);
  for (const [term, meaning] of rows) {
    const lines = wrap(meaning, Math.max(30, columns - termWidth - 4));
    if (term.length > termWidth || lines.length === 0) lines.unshift("");
    for (const [i, line] of lines.entries()) printLine(`  ${(i ? "" : term).padEnd(termWidth)}  ${line}`.trimEnd());
  }
}

/** Commands of two words, such as `repo init`, share one row. */
function collapse(commands: Record<string, string>): Row[] {
  const rows = new Map<string, string[]>();
  for (const [name, summary] of Object.entries(commands)) {
    const [first, second] = name.split(" ");
    const term = second ? `${first} ...` : first;
    rows.set(term, [...(rows.get(term) ?? []), second ?? summary]);
  }
  return [...rows].map(([term, parts]) => [term, parts.join(", ")]);
}

export function printOverview(): void {
  printLine("Usage: svd COMMAND [options] (svd COMMAND --help tells more)");
  printLine("");
  printLine("svd serves qcow2 disks to virtual machines, and snapshots, converts and backs them up.");
  printSection("Start here", FIRST_STEPS);
  const groups = Object.entries(CATALOG).map(([heading, commands]) => [heading, collapse(commands)] as const);
  const termWidth = widthOf(groups.flatMap(([, rows]) => rows));
  for (const [heading, rows] of groups) printSection(heading, rows, termWidth);
}

/** Lists the commands whose first word is `family`. */
export function printFamily(family: string): void {
  printLine(`Usage: svd ${family} COMMAND [options] (svd ${family} COMMAND --help tells more)`);
  printSection(
    "Commands",
    [...SUMMARIES].filter(([name]) => name.startsWith(`${family} `)),
  );
}

function flagRow(name: string, flag: Flag): Row {
  const letter = [flag.alias ?? []].flat().find((alias) => alias.length === 1);
  const value = flag.type === "boolean" ? "" : ` ${valueName(name, flag)}`;
  const notes = [
    flag.choices && !value.includes("|") && `One of ${flag.choices.join(", ")}`,
    flag.default !== undefined && `Default: ${flag.default}`,
    flag.demandOption && "Required",
  ];
  const term = `${letter ? `-${letter},` : "   "} --${name}${value}`;
  return [term, [flag.describe, ...notes].filter(Boolean).join(". ")];
}

export function printHelp(name: string, command: Command): void {
  printLine(`Usage: ${usageOf(name, command)}`);
  printLine("");
  printLine(`${SUMMARIES.get(name)}.`);
  const { flags, sections = {}, examples } = command;
  const shown = Object.entries(flags).filter(([, flag]) => !flag.hidden);
  const rows = new Map(shown.map(([key, flag]) => [key, flagRow(key, flag)]));
  const termWidth = widthOf([...rows.values()].filter(([term]) => term.length <= WIDEST_TERM));
  const placed = Object.values(sections).flat();
  const others = [...rows.keys()].filter((key) => !placed.includes(key));
  const all = { ...sections, [placed.length > 0 ? "Other options" : "Options"]: others };
  for (const [heading, keys] of Object.entries(all)) {
    const listed = keys.map((key) => rows.get(key)).filter((row) => row !== undefined);
    if (listed.length > 0) printSection(heading, listed, Math.max(0, termWidth));
  }
  // Never wrapped, so that they can be copied.
  printLine("");
  printLine("Examples:");
  for (const [example, meaning] of examples) {
    printLine(`  ${example}`);
    printLine(`      ${meaning}`);
  }
}
