// Node reserves some 650 MiB of addresses, and glibc 64 MiB more for each thread that allocates. Under a limit, the next
// allocation then fails inside V8 or zlib, which crash. glibc can be told otherwise only before a program starts.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { constants } from "node:os";
import { addressSpaceLeft } from "../../../driver/host/address-space.js";
import { loadLibc } from "../../../driver/host/libc.js";
import { SvdError } from "../../../format/error.js";
import { cString, decodeName } from "../../../format/file-name.js";
import { MiB } from "../../../format/units.js";
import { commandLine } from "./byte-names.js";
import { ignore, wasHangUpIgnored } from "./signal-calls.js";

const F_SETFD = 2;
const LEAST_BYTES = 96 * MiB;

/** Keeps the process ID, the descriptors and nohup. Returns only if it fails. */
function startAgainWith(name: string, value: string): void {
  const { koffi, libc } = loadLibc();
  const environment = decodeName(readFileSync("/proc/self/environ")).split("\0").slice(0, -1);
  const lists = [
    commandLine(),
    [...environment.filter((line) => !line.startsWith(`${name}=`)), `${name}=${value}`],
  ].map((words) => words.map(cString));
  const [argv, envp] = lists.map((words) => BigUint64Array.from([...words.map(koffi.address), 0n]));
  // Node has marked those that it inherited to be closed, and they cannot be told from its own.
  const fcntl = libc.func("int fcntl(int, int, intptr_t)");
  for (const fd of readdirSync("/proc/self/fd")) fcntl(Number(fd), F_SETFD, 0);
  if (wasHangUpIgnored()) ignore(constants.signals.SIGHUP);
  libc.func("int execve(const char *, void *, void *)")(process.execPath, argv, envp);
  // Holds the strings until the call is over.
  lists.length = 0;
}

export function fitAddressSpace(): void {
  if (process.env.MALLOC_ARENA_MAX !== "1" && existsSync("/proc/self/environ")) startAgainWith("MALLOC_ARENA_MAX", "1");
  if (addressSpaceLeft() >= LEAST_BYTES) return;
  throw new SvdError("LIMIT", "the limit on address space (ulimit -v) leaves too little to work in", {
    hint: "Raise it to 1 GiB. Node reserves most of that, and uses little of it.",
  });
}
