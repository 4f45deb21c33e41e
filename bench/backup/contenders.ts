// Each program's commands for the same three jobs. All encrypt, and compress with zstd.
import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { run, SVD } from "../measure.js";

/** One state of a disk: as a chain for svd, and as a raw file for the others. */
export interface Source {
  name: string;
  chain: string;
  raw: string;
}

export interface Contender {
  name: string;
  init(repository: string): string[];
  backup(repository: string, source: Source): string[];
  /** Writes `disk.raw`, somewhere under `folder`. */
  restore(repository: string, source: Source, folder: string): string[];
}

export interface Cost {
  seconds: number;
  rssMb: number;
}

let archives = 0;
const borgArchives = new Map<string, string>();

const svdCommand = (...words: string[]): string[] => [process.execPath, SVD, ...words];

export const CONTENDERS: Contender[] = [
  {
    name: "svd",
    init: (repository) => svdCommand("repo", "init", repository),
    backup: (repository, { name, chain }) => svdCommand("backup", "--name", name, chain, repository),
    restore: (repository, { name }, folder) => svdCommand("restore", repository, name, join(folder, "disk.raw")),
  },
  {
    name: "restic",
    init: (repository) => ["restic", "-r", repository, "init"],
    backup: (repository, { raw }) => ["restic", "-r", repository, "backup", raw],
    restore: (repository, _, folder) => ["restic", "-r", repository, "restore", "latest", "--target", folder],
  },
  {
    name: "borg",
    init: (repository) => ["borg", "init", "--encryption=repokey", repository],
    backup(repository, { raw }) {
      borgArchives.set(repository, `${repository}::${++archives}`);
      return ["borg", "create", "--sparse", "--compression=zstd,3", `${repository}::${archives}`, raw];
    },
    restore: (repository, _, folder) => [
      "env",
      "-C",
      folder,
      "borg",
      "extract",
      "--sparse",
      `${borgArchives.get(repository)}`,
    ],
  },
];

/** Keeps the peers' keys and caches in `folder`. */
export function configure(folder: string): void {
  const home = join(folder, "home");
  rmSync(home, { recursive: true, force: true });
  mkdirSync(home);
  delete process.env.SVD_KEY_FILE;
  const [SVD_KEY, RESTIC_PASSWORD, BORG_PASSPHRASE] = new Array(3).fill("benchmark");
  Object.assign(process.env, {
    SVD_KEY,
    RESTIC_PASSWORD,
    BORG_PASSPHRASE,
    RESTIC_CACHE_DIR: home,
    BORG_BASE_DIR: home,
  });
}

export async function costOf(command: string[], folder: string): Promise<Cost> {
  const report = join(folder, "time.txt");
  await run("/usr/bin/time", ["-f", "%e %M", "-o", report, ...command], 1800);
  const [elapsed, rssKib] = readFileSync(report, "utf8").split(" ").map(Number);
  return { seconds: elapsed, rssMb: (rssKib * 1024) / 1e6 };
}

/** The bytes in a folder's files. */
export function sizeOf(folder: string): number {
  const sizes = execFileSync("find", [folder, "-type", "f", "-printf", "%s\n"], { encoding: "utf8" });
  return sizes.split("\n").reduce((sum, size) => sum + Number(size), 0);
}
