// The names that management tools give to images: `file:`, `json:` and `--image-opts`. Only what was typed is read so.
// A name that an image or a control request holds is never one of them.
import { lstatSync } from "node:fs";
import { unlessUnreachable } from "../../driver/chain/backing-name.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { describeImage, type ImageDescription, parseJsonOptions, plainPath } from "../../format/image-description.js";
import { splitOptions } from "../../tools/new-image/options.js";
import type { Flags, Invocation } from "./command.js";
import { AS_QEMU } from "./terminal.js";
import { refuse } from "./usage.js";

/** The others store backing names, move files or remember layers, and so need the chain as it is stored. */
const TAKE_ANY_CHAIN = ["bitmap", "check", "compare", "convert", "dd", "info", "map", "measure", "resize", "serve"];

/** What may come before the name in an operand. */
const LEADS: Partial<Record<string, RegExp>> = { dd: /^[io]f=/, backup: /^[\w.-]+=(?=file:|json:)/ };

/** What an operand is: an image that is opened, with the flag that holds its format if it has its own; or one that is made. */
type Role = { opened: boolean; formatFlag?: string; optionsFlag?: string };

function roleOf(command: string, { operands, flags }: Invocation<Flags>, i: number): Role | undefined {
  const source = (formatFlag?: string): Role => ({ opened: true, formatFlag, optionsFlag: "image-opts" });
  const made = { opened: false };
  switch (command) {
    case "compare":
    case "diff":
      return source(i === 0 ? "format" : "second-format");
    case "convert":
      if (i < operands.length - 1) return source(operands.length === 2 ? "format" : undefined);
      return flags["no-create"]
        ? { opened: true, formatFlag: "target-format", optionsFlag: "target-image-opts" }
        : made;
    case "backup":
      return i < operands.length - 1 ? source(operands.length === 2 ? "format" : undefined) : undefined;
    case "create":
      return i === 0 ? made : undefined;
    case "dd":
      return { "if=": source("format"), "of=": made }[operands[i].slice(0, 3)];
    case "restore":
      return i === 2 ? made : undefined;
    case "serve":
      return source(operands.length === 1 ? "format" : undefined);
    case "snapshot":
      return i % 2 === 0 ? source(operands.length <= 2 ? "format" : undefined) : made;
    default:
      return i === 0 && "image-opts" in flags ? source("format") : undefined;
  }
}

/** Before svd knew the prefix, a file could have it in its name. */
function withoutPrefix(name: string): string {
  const isOwnName = !AS_QEMU && unlessUnreachable(() => lstatSync(name));
  return name.startsWith("file:") && !isOwnName ? plainPath(name.slice("file:".length)) : name;
}

function descriptionOf(name: string, isOptions: boolean): ImageDescription {
  try {
    return describeImage(isOptions ? new Map(splitOptions([name])) : parseJsonOptions(name.slice("json:".length)));
  } catch (error) {
    throw toSvdError(error, name);
  }
}

/** Turns each such name into a path and flags. One that says more than they can stays, and is explained in the job. */
export function resolveImageNames(command: string, declared: Flags, invocation: Invocation<Flags>): Invocation<Flags> {
  const flags: Record<string, unknown> = {
    ...("image-opts" in declared && { "image-opts": false }),
    ...invocation.flags,
  };
  if (flags["target-image-opts"] && !flags["no-create"]) refuse("--target-image-opts needs -n");
  const described = new Map<string, ImageDescription>();

  const resolve = (name: string, { opened, formatFlag, optionsFlag = "" }: Role): string => {
    const isOptions = Boolean(flags[optionsFlag]);
    if (!isOptions && !name.startsWith("json:")) return withoutPrefix(name);
    if (!opened) refuse("a new image must be a file, not a json: name");
    if (isOptions && invocation.flags[formatFlag ?? "format"] !== undefined) {
      refuse(`--${optionsFlag} cannot go with --${formatFlag ?? "format"}`);
    }
    const { readOnly, forceShare, discard, detectZeroes, ...image } = descriptionOf(name, isOptions);
    const { path, format, ...rest } = image;
    if (forceShare && "force-share" in declared && !flags.repair) flags["force-share"] = true;
    if (command === "serve") {
      flags.discard = discard ?? flags.discard;
      flags["detect-zeroes"] = detectZeroes ?? flags["detect-zeroes"];
    }
    // As in QEMU, a flag counts for more than a name.
    if (formatFlag) flags[formatFlag] ??= format;
    if (optionsFlag === "target-image-opts" && image.compress) flags.compress = true;
    const isPlain = !readOnly && Object.values(rest).every((value) => value === undefined);
    if (isPlain && (formatFlag || format === undefined)) return path;
    if (!TAKE_ANY_CHAIN.includes(command) || flags.control !== undefined) {
      const who = flags.control === undefined ? command : "--control";
      throw new SvdError("UNSUPPORTED", `${who} takes only a file, and one format for all`, { file: name });
    }
    if (readOnly && command === "serve" && !flags.snapshot) flags["read-only"] = true;
    const key = isOptions ? `json:${JSON.stringify(Object.fromEntries(splitOptions([name])))}` : name;
    described.set(key, { ...image, readOnly });
    return key;
  };

  const operands = invocation.operands.map((operand, i) => {
    const role = roleOf(command, { ...invocation, flags }, i);
    const lead = LEADS[command]?.exec(operand)?.[0] ?? "";
    return role ? lead + resolve(operand.slice(lead.length), role) : operand;
  });
  return { ...invocation, flags, operands, job: { ...invocation.job, described } };
}
