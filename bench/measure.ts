// What every benchmark needs: alternating rounds, medians, tables, and a record of the machine.
import { execFile, execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { cpus, release, totalmem } from "node:os";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { loadLibc } from "../driver/host/libc.js";
import { GiB } from "../format/units.js";

const PRIVATE_ANONYMOUS = 0x22;
const [MADV_HUGEPAGE, MADV_POPULATE_WRITE] = [14, 23];

export const fromRoot = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));
export const SVD = fromRoot("dist/svd.js");

export interface Spread {
  median: number;
  min: number;
  max: number;
}

export function median(samples: readonly number[]): number {
  const sorted = samples.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function spreadOf(samples: readonly number[]): Spread {
  return { median: median(samples), min: Math.min(...samples), max: Math.max(...samples) };
}

/** Measures each item once a round, in reverse on every other round, so that drift favours none. */
export async function alternate<T, R>(
  items: readonly T[],
  rounds: number,
  measure: (item: T) => Promise<R>,
): Promise<Map<T, R[]>> {
  const samples = new Map(items.map((item) => [item, [] as R[]]));
  for (let round = 0; round < rounds; round++) {
    for (const item of round % 2 === 0 ? items : items.toReversed()) samples.get(item)?.push(await measure(item));
  }
  return samples;
}

export async function seconds(work: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now();
  await work();
  return (performance.now() - startedAt) / 1000;
}

/** Runs a program that must succeed, and returns what it printed. */
export async function run(program: string, args: readonly string[], timeoutSeconds = 600): Promise<string> {
  const running = promisify(execFile)(program, args, {
    maxBuffer: GiB / 4,
    timeout: timeoutSeconds * 1000,
    killSignal: "SIGKILL",
  });
  running.child.stdin?.end();
  return (await running).stdout;
}

export function svd(...args: string[]): Promise<string> {
  return run(process.execPath, [SVD, ...args]);
}

export function installPackages(...packages: string[]): void {
  execFileSync("bash", [fromRoot("scripts/install-debian.sh"), ...packages], { stdio: "inherit" });
}

/** A running process's peak resident memory, in millions of bytes. */
export function peakRssMb(pid: number): number {
  return (Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) * 1024) / 1e6;
}

/**
 * Touches memory and frees it again. A virtual machine may have handed its free pages back to its host, and whoever
 * is first to use them then pays several times what they should cost.
 */
export function primeMemory(sizeBytes: number): void {
  const { libc } = loadLibc();
  const address = libc.func("intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)")(
    0,
    sizeBytes,
    3,
    PRIVATE_ANONYMOUS,
    -1,
    0,
  );
  const advise = libc.func("int madvise(intptr_t, size_t, int)");
  for (const advice of [MADV_HUGEPAGE, MADV_POPULATE_WRITE]) advise(address, sizeBytes, advice);
  libc.func("int munmap(intptr_t, size_t)")(address, sizeBytes);
}

export function describeMachine(): string {
  const memory = `${Math.round(totalmem() / GiB)} GiB`;
  return `${cpus().length} cores of ${cpus()[0].model}, ${memory}, Linux ${/^\d+\.\d+/.exec(release())}, Node ${process.versions.node}`;
}

/** Three significant digits. */
export function figure(value: number): string {
  return Number(value.toPrecision(3)).toLocaleString("en-US", { maximumFractionDigits: 6 });
}

export function markdownTable(head: readonly string[], rows: readonly (readonly string[])[]): string {
  return [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

/** What `saveResult` stored as JSON, if anything. */
export function loadResult<T>(name: string): T | undefined {
  const path = fromRoot(`bench/results/${name}`);
  return existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : undefined;
}

export function saveResult(name: string, content: string | object): void {
  mkdirSync(fromRoot("bench/results"), { recursive: true });
  const text = typeof content === "string" ? content : JSON.stringify(content, null, 1);
  writeFileSync(fromRoot(`bench/results/${name}`), `${text}\n`);
}
