import { IMAGE_FLAGS } from "./flags.js";

/** For a command that opens two images. */
export const PAIR_FLAGS = {
  ...IMAGE_FLAGS,
  format: { ...IMAGE_FLAGS.format, describe: "Format of the first image (default: probe)" },
  "second-format": { alias: "F", type: "string", describe: "Format of the second image (default: probe)" },
} as const;
