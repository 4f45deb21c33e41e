// Everything that reaches the user's terminal goes through here.
import type { Progress } from "../../driver/job.js";
import { toSvdError } from "../../format/error.js";

const BAR_WIDTH = 30;
const REDRAW_MS = 100;

let barShown = false;
let unwritten = "";

/** Names come from images, and images from strangers: they must not be able to drive a terminal. */
function escapeControls(text: string): string {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (character) =>
    character === "\t" ? character : `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

export function endProgress(): void {
  if (barShown) process.stderr.write(process.stderr.isTTY ? "\r\x1b[K" : "\n");
  barShown = false;
}

function flushLines(): void {
  if (unwritten) process.stdout.write(unwritten);
  unwritten = "";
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
  process.stderr.write(`${escapeControls(line)}\n`);
}

export function printNotice(message: string): void {
  printDiagnostic(`svd: ${message}`);
}

export function printError(thrown: unknown): void {
  const error = toSvdError(thrown);
  printNotice(error.message);
  if (error.hint) process.stderr.write(`     ${escapeControls(error.hint)}\n`);
  if (process.env.SVD_DEBUG) console.error(thrown);
}

/** A bar on a terminal; elsewhere qemu-img's `(12.34/100%)`, which scripts parse. */
export function progressBar(): (progress: Progress) => void {
  let drawnAt = 0;
  return ({ done, total }) => {
    const share = total > 0 ? Math.min(1, done / total) : 1;
    if (share < 1 && Date.now() - drawnAt < REDRAW_MS) return;
    drawnAt = Date.now();
    flushLines();
    const bar = process.stderr.isTTY
      ? `[${"#".repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH, ".")}] `
      : "    ";
    process.stderr.write(`${bar}(${(share * 100).toFixed(2)}/100%)\r`);
    barShown = true;
  };
}
