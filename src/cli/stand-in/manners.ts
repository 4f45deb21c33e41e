// What qemu-img and qemu-nbd have in common, where svd's own ways differ.
import { errnoOf, SvdError } from "../../../format/error.js";
import type { Call, Command, Flags, Invocation } from "../command.js";
import { PROGRAM, printLine } from "../terminal.js";

declare const SVD_VERSION: string;

/** Programs choose their flags by this number. It is that of the release which svd is tested against. */
const QEMU_VERSION = "7.2.0";
const READERS = ["check", "compare", "convert", "dd", "info", "map", "measure"];

export function printVersion(): number {
  printLine(`${PROGRAM}${PROGRAM === "qemu-img" ? " version" : ""} ${QEMU_VERSION} (svd ${SVD_VERSION})`);
  return 0;
}

/** getopt_long takes any start of a long flag that no other shares. */
function spellOut(words: string[], flags: Flags): string[] {
  const all = Object.entries(flags).flatMap(([key, { alias = [], type }]) =>
    [key, alias].flat().map((name) => ({ typed: name.length > 1 ? `--${name}` : `-${name}`, type })),
  );
  const spelt = [...words];
  for (let i = 0; i < words.length && words[i] !== "--"; i++) {
    const [typed] = words[i].split("=");
    const exact = all.filter((flag) => flag.typed === typed);
    const meant =
      exact.length > 0 || !typed.startsWith("--") ? exact : all.filter((flag) => flag.typed.startsWith(typed));
    if (meant.length !== 1) continue;
    spelt[i] = meant[0].typed + words[i].slice(typed.length);
    if (meant[0].type !== "boolean" && typed === words[i]) i++;
  }
  return spelt;
}

/** Programs look for these words in what QEMU's tools print. */
function reworded(error: unknown, { flags, operands }: Invocation<Flags>, name: string): unknown {
  if (!(error instanceof SvdError)) return error;
  const { code, hint, cause } = error;
  let { message } = error;
  if (code === "LOCKED") {
    const isTarget = operands.includes(`of=${error.file}`) || (name === "convert" && operands.at(-1) === error.file);
    const reads = flags["read-only"] || flags.list || (READERS.includes(name) && !flags.repair && !isTarget);
    message += ` (Failed to get ${reads ? "shared " : ""}"write" lock)`;
  } else if (errnoOf(cause) || code === "NOT_FOUND") {
    // As strerror(3) has them.
    message = message.replace(/(?<=: )[a-z](?=[^:]*$)/, (first) => first.toUpperCase());
    if (code === "NOT_FOUND" && / does not exist/.test(message))
      message = `${error.message}: No such file or directory`;
  }
  return message === error.message ? error : new SvdError(code, message, { hint, cause });
}

/** The call of `command`, by way of `run`. A notice is printed only where `warns` says that QEMU would print one too. */
export function asQemu(
  { name, command, rest }: Call,
  run: Command["run"],
  warns: (flags: Invocation<Flags>["flags"]) => unknown = () => false,
): Call {
  const runAsQemu: Command["run"] = (invocation) => {
    const { job, flags } = invocation;
    const onNotice = warns(flags) ? job.onNotice : () => {};
    const manners = { asQemu: true, quietIndex: true, onNotice };
    return run({ ...invocation, job: { ...job, ...manners } }).catch((error) =>
      Promise.reject(reworded(error, invocation, name)),
    );
  };
  return { name, rest: spellOut(rest, command.flags), command: { ...command, run: runAsQemu } };
}
