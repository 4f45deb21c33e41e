// Everything that reaches the user's terminal goes through here.
import type { Progress } from "../../driver/job.js";
import { errnoOf, toSvdError } from "../../format/error.js";
import { stderr, stdout } from "./process/output.js";

/** Called by one of these names, svd does as that program does. */
export const QEMU_PROGRAMS = ["qemu-img", "qemu-nbd"];
export const PROGRAM: string = QEMU_PROGRAMS.find((name) => process.argv[1]?.endsWith(`/${name}`)) ?? "svd";
export const AS_QEMU: boolean = PROGRAM !== "svd";

const BAR_WIDTH = 30;
const REDRAW_MS = 100;

let barShown = false;
let unwritten = "";
let isServing = false;

/** Names come from images, and images from strangers: they must not be able to drive a terminal. */
function escapeControls(text: string): string {
  return text.replace(/[\p{Cc}\p{Cs}\u202a-\u202e\u2066-\u2069]/gu, (character) =>
    character === "\t" ? character : `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

export function endProgress(): void {
  if (barShown) stderr.write(stderr.isTerminal ? "\r\x1b[K" : "\n");
  barShown = false;
}

/** `svd map | head` is no error, and nor is a terminal that has closed. */
function checkWritten(error?: Error): void {
  const errno = errnoOf(error);
  if (!error || errno === "EPIPE" || (errno === "EIO" && stdout.isDevice)) return;
  if (!isServing) throw toSvdError(error, "stdout");
  printError(toSvdError(error, "stdout"));
}

/** From now on, output that cannot be written is only reported: a full log must not take a guest's disk away. */
export function outliveStdout(): void {
  isServing = true;
}

function flushLines(): void {
  const text = unwritten;
  unwritten = "";
  if (text) stdout.write(text, checkWritten);
}

/** Lines printed in one go share a system call, which `map` of a deep chain needs. */
export function printLine(line: string): void {
  endProgress();
  if (!unwritten) queueMicrotask(flushLines);
  unwritten += `${escapeControls(line)}\n`;
}

export function printJson(value: unknown): void {
  for (const line of JSON.stringify(value, null, 4).split("\n")) printLine(line);
}

/** A line on stderr, as it is. */
export function printDiagnostic(line: string): void {
  endProgress();
  flushLines();
  stderr.write(`${escapeControls(line)}\n`);
}

export function printNotice(message: string): void {
  printDiagnostic(`${PROGRAM}: ${message}`);
}

export function printError(thrown: unknown): void {
  const error = toSvdError(thrown);
  printNotice(error.message);
  if (error.hint) stderr.write(`     ${escapeControls(error.hint)}\n`);
  if (process.env.SVD_DEBUG) console.error(thrown);
}

export function shareOf({ done, total }: Progress): number {
  return total > 0 ? Math.min(1, done / total) : 1;
}

export const percentText = (share: number): string => `(${(share * 100).toFixed(2)}/100%)`;

/** The answer to SIGUSR1. */
export function printStatus(progress: Progress): void {
  printDiagnostic(`    ${percentText(shareOf(progress))}`);
}

/** A bar on a terminal; elsewhere qemu-img's `(12.34/100%)`, which scripts parse. */
export function progressBar(): (progress: Progress) => void {
  let drawnAt = 0;
  return (progress) => {
    const share = shareOf(progress);
    if (share < 1 && Date.now() - drawnAt < REDRAW_MS) return;
    drawnAt = Date.now();
    flushLines();
    const bar = stderr.isTerminal ? `[${"#".repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH, ".")}] ` : "    ";
    stderr.write(`${bar}${percentText(share)}\r`);
    barShown = true;
  };
}
