// The flags that the benchmarks share, and the folder that they work in.
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { fromRoot, run } from "./measure.js";

export interface Invocation<Part> {
  /** The parts to measure: those of `--only`, or all. */
  parts: Part[];
  whole: boolean;
  full: boolean;
  rounds: number;
  seconds: number;
  /** From `--dir`: what it holds is kept for the next run. */
  keptFolder: string | undefined;
}

export function readFlags<Part extends string>(known: Record<Part, unknown>, defaultRounds = 3): Invocation<Part> {
  const { values } = parseArgs({
    options: {
      only: { type: "string" },
      full: { type: "boolean", default: false },
      rounds: { type: "string", default: String(defaultRounds) },
      seconds: { type: "string", default: "1.5" },
      dir: { type: "string" },
    },
  });
  const parts = (values.only?.split(",") ?? Object.keys(known)) as Part[];
  const [rounds, seconds] = [Number(values.rounds), Number(values.seconds)];
  if (!parts.every((name) => Object.hasOwn(known, name)) || !(rounds >= 1 && seconds > 0)) {
    console.error(`--rounds and --seconds take positive numbers, and --only some of: ${Object.keys(known).join(", ")}`);
    process.exit(1);
  }
  const keptFolder = values.dir && resolve(values.dir);
  return { parts, whole: values.only === undefined, full: values.full, rounds, seconds, keptFolder };
}

/** Builds svd, and measures each part in turn. `begin` makes what the parts share. */
export async function measureParts<Part extends string>(
  { parts, keptFolder }: Invocation<Part>,
  begin: (folder: string) => Promise<(part: Part) => Promise<void>>,
): Promise<void> {
  // With this set, Node spends longer on loading certificates than on starting svd.
  delete process.env.NODE_EXTRA_CA_CERTS;
  process.chdir(fromRoot(""));
  await run(process.execPath, ["scripts/build.js"]);
  const folder = keptFolder ?? mkdtempSync(join(tmpdir(), "svd-bench-"));
  mkdirSync(folder, { recursive: true });
  try {
    const measure = await begin(folder);
    for (const part of parts) {
      console.error(`measuring ${part}, ${Math.round(process.uptime())} s in`);
      await measure(part);
    }
  } finally {
    if (!keptFolder) rmSync(folder, { recursive: true, force: true });
  }
}
