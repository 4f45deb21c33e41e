import { FAMILIES, SUMMARIES } from "../catalog.js";
import { defineCommand, loadCommand } from "../command.js";
import { refuse } from "../usage.js";

/** What may follow the words typed so far. Nothing means a file name, which the shell completes. */
async function candidates(typed: string[], current: string): Promise<string[]> {
  const nameLength = FAMILIES.has(typed[0]) ? 2 : 1;
  if (typed.length < nameLength) {
    const names = [...SUMMARIES.keys()].map((name) => name.split(" "));
    return [
      ...new Set(names.filter((name) => typed.length === 0 || name[0] === typed[0]).map((name) => name[typed.length])),
    ];
  }
  const flags = Object.entries((await loadCommand(typed.slice(0, nameLength).join(" ")))?.flags ?? {});
  if (current.startsWith("-"))
    return [...flags.filter(([, flag]) => !flag.hidden).map(([key]) => `--${key}`), "--help"];
  const [key = "", flag] =
    flags.find(([key, { alias }]) => [`--${key}`, `-${alias}`].includes(typed.at(-1) ?? "")) ?? [];
  return flag?.choices?.map(String) ?? (key.endsWith("format") ? ["qcow2", "raw", "vmdk", "vhdx", "vpc", "vdi"] : []);
}

/** bash makes three words of `--output=j`, and completes only the last. */
async function complete(words: string[]): Promise<string[]> {
  const current = words.at(-1) === "=" ? "" : (words.at(-1) ?? "");
  const typed = words.slice(0, -1).filter((word) => word !== "=");
  return (await candidates(typed, current)).filter((word) => word.startsWith(current));
}

const BASH = [
  "_svd() {",
  // biome-ignore lint/suspicious/noTemplateCurlyInString: this is shell, not JavaScript
  '  COMPREPLY=($(svd completion --words -- "${COMP_WORDS[@]:1:$COMP_CWORD}"))',
  "}",
  "complete -o default -F _svd svd",
];
const SCRIPTS = new Map([
  ["bash", BASH],
  ["zsh", ["autoload -U +X bashcompinit && bashcompinit", ...BASH]],
]);

export default defineCommand({
  usage: "[bash|zsh]",
  operands: [0, Number.POSITIVE_INFINITY],
  operandsMayBeEmpty: true,
  flags: { words: { type: "boolean", hidden: true } },
  examples: [["source <(svd completion bash)", "Complete commands and flags in this shell"]],
  async run({ flags, operands, print }) {
    const lines = flags.words ? await complete(operands) : SCRIPTS.get(operands[0] ?? "bash");
    if (!lines) refuse(`no completion for '${operands[0]}', only for bash and zsh`);
    for (const line of lines) print(line);
    return 0;
  },
});
