import type { JobOptions } from "../../driver/job.js";
import type { ServeOptions } from "../../server/serve.js";
import { SUMMARIES } from "./catalog.js";

export interface Flag {
  type: "string" | "number" | "boolean";
  describe?: string;
  /** What help calls the value, where value-names.ts would not get it from the flag's name. */
  value?: string;
  alias?: string | readonly string[];
  choices?: readonly (string | number)[];
  default?: string | number | boolean;
  /** May repeat. */
  array?: boolean;
  /** Must be given. */
  demandOption?: boolean;
  /** A flag that must be given with this one. */
  implies?: string;
  /** Left out of help and completion. */
  hidden?: boolean;
  /** An empty value is most often a shell variable that is not set, so it is refused without this. */
  mayBeEmpty?: boolean;
}

export type Flags = Record<string, Flag>;

type OneValue<F extends Flag> = F extends { choices: readonly (infer Choice)[] }
  ? Choice
  : { string: string; number: number; boolean: boolean }[F["type"]];

type FlagValue<F extends Flag> =
  | (F extends { array: true } ? OneValue<F>[] : OneValue<F>)
  | (F extends { default: unknown } | { demandOption: true } ? never : undefined);

/** What parsing gives for these flags. */
export type FlagValues<F extends Flags> = {
  -readonly [Name in keyof F]: Flag extends F[Name] ? unknown : FlagValue<F[Name]>;
};

export interface Invocation<F extends Flags> {
  /** By their long names, as declared. */
  flags: FlagValues<F>;
  operands: string[];
  /** The arguments as they were typed, for flags whose order matters. */
  words: readonly string[];
  /** Ctrl-C, the progress bar, notices, and what follows from how svd was called, ready to pass to a tool. */
  job: Required<JobOptions> & Pick<ServeOptions, "asQemu" | "described" | "onIdle">;
  /** Writes one line of results, with control characters escaped, unless `--quiet` is set. */
  print(line: string): void;
  printJson(value: unknown): void;
}

export interface Command<F extends Flags = Flags> {
  /** The operands, such as `FILE [SIZE]`. */
  usage: string;
  operands: [least: number, most: number];
  operandsMayBeEmpty?: boolean;
  flags: F;
  /** For a long help: headings, and the flags under each. The rest come last. */
  sections?: Record<string, readonly string[]>;
  examples: [command: string, meaning: string][];
  /** The exit code after an error, where qemu-img's is not 1. */
  errorExitCode?: number;
  /** Returns the exit code. */
  run(invocation: Invocation<F>): Promise<number>;
}

/** A command, and the words that follow its name. */
export interface Call {
  name: string;
  command: Command;
  rest: string[];
}

export function defineCommand<const F extends Flags>(command: Command<F>): Command<F> {
  return command;
}

export async function loadCommand(name: string): Promise<Command | undefined> {
  if (!SUMMARIES.has(name)) return undefined;
  return (await import(`./commands/${name.replace(" ", "-")}.ts`)).default;
}
