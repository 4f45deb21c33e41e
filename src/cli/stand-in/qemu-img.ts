// svd through a link named qemu-img.
import { statSync } from "node:fs";
import { unlessUnreachable } from "../../../driver/chain/backing-name.js";
import type { Progress } from "../../../driver/job.js";
import { SvdError } from "../../../format/error.js";
import { splitOptions } from "../../../tools/new-image/options.js";
import { SUMMARIES } from "../catalog.js";
import { type Call, type Command, type Flags, type Invocation, loadCommand } from "../command.js";
import { stdout } from "../process/output.js";
import { percentText, printLine, shareOf } from "../terminal.js";
import { refuse } from "../usage.js";
import { asQemu, printVersion } from "./manners.js";

const COMMANDS = "amend bitmap check commit compare convert create dd info map measure rebase resize snapshot".split(
  " ",
);
const FORMATS = "compress file host_device http https nbd qcow2 raw vdi vhdx vmdk vpc";

async function printHelp(): Promise<number> {
  printVersion();
  printLine("usage: qemu-img COMMAND [options] (qemu-img COMMAND --help tells more)");
  for (const name of COMMANDS) {
    // Programs look here for a flag before they use it.
    const { flags, usage } = (await loadCommand(name)) as Command;
    const listed = Object.entries(flags).map(([key, { alias = [] }]) => {
      const letter = [alias].flat().find((each) => each.length === 1);
      return letter ? `[-${letter}|--${key}]` : `[--${key}]`;
    });
    for (const line of ["", `  ${name} ${listed.join(" ")} ${usage}`, `      ${SUMMARIES.get(name)}`]) printLine(line);
  }
  for (const line of ["", `Supported formats: ${FORMATS}`]) printLine(line);
  return 0;
}

/** Gives the flags QEMU's defaults, and refuses what svd would guess at or pass over, and QEMU does not. */
function applyRules(name: string, { flags: given, operands }: Invocation<Flags>): Invocation<Flags>["flags"] {
  const flags: Record<string, unknown> = { ...given };
  const options = Object.fromEntries(splitOptions((flags.options ?? flags["target-format-options"]) as string[]));
  if (name === "create") flags.format ??= "raw";
  if (name === "convert") flags["target-format"] ??= "raw";
  if (!["create", "convert", "rebase"].includes(name) || flags["no-create"]) return flags;

  const format = name === "convert" ? flags["target-format"] : flags.format;
  if (
    format !== "raw" &&
    (flags.backing ?? options.backing_file) &&
    !(flags["backing-format"] ?? options.backing_fmt)
  ) {
    refuse("Backing file specified without backing format");
  }
  const file = (name === "create" ? operands[0] : operands.at(-1)) as string;
  const { preallocation = "off" } = options;
  if (format === "raw" && preallocation !== "off" && unlessUnreachable(() => statSync(file).isBlockDevice())) {
    // On these words, a caller falls back on -S 0.
    throw new SvdError("UNSUPPORTED", `Unsupported preallocation mode '${preallocation}'`, { file });
  }
  return flags;
}

/** Progress on stdout: from 0 to 100, never backwards, and ended before any result is printed. */
async function withProgress(command: Command, invocation: Invocation<Flags>): Promise<number> {
  let [shown, isOver] = [0, false];
  const show = (share: number): void => {
    shown = share;
    stdout.write(`    ${percentText(share)}\r`);
  };
  const end = (succeeded: boolean): void => {
    if (isOver) return;
    isOver = true;
    if (succeeded) show(1);
    stdout.write("\n");
  };
  const onProgress = (progress: Progress): void => {
    invocation.job.onProgress(progress);
    const share = shareOf(progress);
    if (!isOver && share >= shown + 0.01 && share < 1) show(share);
  };
  const print = (line: string): void => {
    end(true);
    invocation.print(line);
  };
  show(0);
  try {
    const code = await command.run({ ...invocation, print, job: { ...invocation.job, onProgress } });
    end(code === 0);
    return code;
  } finally {
    end(false);
  }
}

function withoutOwnKeys(result: unknown): unknown {
  if (Array.isArray(result)) return result.map(withoutOwnKeys);
  const { svd: _, ...rest } = result as Record<string, unknown>;
  return rest;
}

async function run(name: string, command: Command, given: Invocation<Flags>): Promise<number> {
  const flags = applyRules(name, given);
  if (name === "snapshot" && ["list", "create", "apply", "delete"].every((key) => flags[key] === undefined)) {
    // Not a new top.
    return given.operands.length === 1 ? 0 : refuse("give one of -l, -c, -a and -d, and one image");
  }
  const invocation = { ...given, flags, printJson: (result: unknown) => given.printJson(withoutOwnKeys(result)) };
  return flags.progress && !flags.quiet ? withProgress(command, invocation) : command.run(invocation);
}

export async function findCall(words: string[]): Promise<Call | number> {
  const [name, ...rest] = words;
  if (name === "-T" || name === "--trace") return findCall(rest.slice(1));
  if (/^(-T|--trace=)/.test(name)) return findCall(rest);
  if (name === "-V" || name === "--version") return printVersion();
  if (name === "-h" || name === "--help") return printHelp();
  if (!COMMANDS.includes(name)) {
    const reason = name === undefined ? "Not enough arguments" : `Command not found: ${name}`;
    throw new SvdError("INVALID_ARGUMENT", reason, { hint: "See qemu-img --help." });
  }
  const command = (await loadCommand(name)) as Command;
  return asQemu(
    { name, command, rest },
    (invocation) => run(name, command, invocation),
    (flags) => name === "dd" || flags.salvage || flags["skip-broken-bitmaps"],
  );
}
