import type { InferredOptionTypes, Options } from "yargs";
import type { JobOptions } from "../../driver/job.js";
import type { ServeOptions } from "../../server/serve.js";
import { SUMMARIES } from "./catalog.js";

/** An empty value is most often a shell variable that is not set, so it is refused unless it `mayBeEmpty`. */
export type Flags = Record<string, Options & { mayBeEmpty?: boolean }>;

export interface Invocation<F extends Flags> {
  /** By their long names, as declared. */
  flags: InferredOptionTypes<F>;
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
