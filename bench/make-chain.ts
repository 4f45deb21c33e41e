// npx tsx bench/make-chain.ts [--depth N] [--size SIZE] [--fill SHARE] [--clustered] [--no-index] [--seed N] FOLDER
import { parseArgs } from "node:util";
import { SvdError } from "../format/error.js";
import { parseSize } from "../format/size-text.js";
import { endProgress, printError, printLine, progressBar } from "../src/cli/terminal.js";
import { generateChain } from "./generate-chain.js";

try {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      depth: { type: "string", default: "1000" },
      size: { type: "string", default: "256M" },
      fill: { type: "string", default: "0.9" },
      seed: { type: "string", default: "1" },
      clustered: { type: "boolean" },
      "no-index": { type: "boolean" },
    },
  });
  const [depth, fill] = [Number(values.depth), Number(values.fill)];
  if (positionals.length !== 1 || !Number.isInteger(depth) || depth < 1 || !(fill >= 0 && fill <= 1)) {
    throw new SvdError("INVALID_ARGUMENT", "give one folder, a depth of 1 or more, and a fill from 0 to 1");
  }
  const top = await generateChain({
    folder: positionals[0],
    depth,
    size: parseSize(values.size),
    fill,
    spread: values.clustered ? "clustered" : "even",
    index: !values["no-index"],
    seed: Number(values.seed),
    onProgress: process.stderr.isTTY ? progressBar() : undefined,
  });
  endProgress();
  printLine(top);
} catch (error) {
  printError(error);
  process.exitCode = 1;
}
