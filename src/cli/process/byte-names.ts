// Node turns every byte of a name that is not UTF-8 into U+FFFD, and so would read or write another file. Here such
// names come in whole, as format/file-name.ts spells them, and node:fs learns to pass them on. That is the CLI's to
// arrange: a library leaves its host's modules alone.
import { SvdError } from "../../../format/error.js";
import { decodeName, encodeName, hasStrayBytes } from "../../../format/file-name.js";

// biome-ignore lint/suspicious/noExplicitAny: the calls have nothing in common but their first arguments
type Call = (...args: any[]) => any;

const fs = process.getBuiltinModule("node:fs");
const LOST = "\ufffd";
/** By how many of their arguments are paths. */
const TAKE_PATHS = [
  "access appendFile chmod chown lstat mkdir open readFile rm rmdir stat statfs truncate unlink utimes writeFile",
  "copyFile link rename symlink",
];

const asPath = (name: unknown): unknown => (typeof name === "string" && hasStrayBytes(name) ? encodeName(name) : name);

function takingBytes(call: Call, paths = 1): Call {
  return (...args) => {
    for (let i = 0; i < paths; i++) args[i] = asPath(args[i]);
    return call(...args);
  };
}

type Found<Name> = Name | { name?: Name } | Found<Name>[];

function isMangled(found: Found<string>): boolean {
  if (Array.isArray(found)) return found.some(isMangled);
  return (typeof found === "string" ? found : (found.name ?? "")).includes(LOST);
}

function decoded(found: Found<Buffer>): unknown {
  if (Array.isArray(found)) return found.map(decoded);
  return Buffer.isBuffer(found) ? decodeName(found) : Object.assign(found, { name: decoded(found.name as Buffer) });
}

/** For a call that returns names: if they were mangled, it is made again for their bytes. */
function givingBytes(call: Call): Call {
  const then = (result: unknown, next: Call): unknown => (result instanceof Promise ? result.then(next) : next(result));
  return takingBytes((path, options) =>
    then(call(path, options), (found) =>
      isMangled(found) ? then(call(path, { ...options, encoding: "buffer" }), decoded) : found,
    ),
  );
}

export function keepNamesWhole(): void {
  const [plain, promised] = [fs, fs.promises] as unknown as Record<string, Call>[];
  for (const [i, names] of TAKE_PATHS.entries()) {
    for (const name of names.split(" ")) {
      for (const key of [name, `${name}Sync`]) plain[key] = takingBytes(plain[key], i + 1);
      promised[name] = takingBytes(promised[name], i + 1);
    }
  }
  plain.existsSync = takingBytes(plain.existsSync);
  for (const name of ["readdir", "readlink", "realpath"]) promised[name] = givingBytes(promised[name]);
  for (const key of ["readdirSync", "readlinkSync"]) plain[key] = givingBytes(plain[key]);
  fs.realpathSync.native = givingBytes(fs.realpathSync.native);
  const { cwd } = process;
  process.cwd = () => (cwd().includes(LOST) ? fs.realpathSync.native(".") : cwd());
}

/** All the words that started this process, Node's own first. */
export function commandLine(): string[] {
  return decodeName(fs.readFileSync("/proc/self/cmdline")).split("\0").slice(0, -1);
}

export function typedArguments(): string[] {
  const words = process.argv.slice(2);
  const mangled = words.find((word) => word.includes(LOST));
  if (mangled === undefined) return words;
  if (fs.existsSync("/proc/self/cmdline")) return commandLine().slice(-words.length);
  throw new SvdError("UNSUPPORTED", "a name that is not UTF-8 cannot be read without /proc", { file: mangled });
}
