// Makes an ext4 file system with e2fsprogs, leaving nothing to the host, the clock or chance. It needs no root.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { truncate, writeFile } from "node:fs/promises";
import { delimiter } from "node:path";
import type { Range } from "../../driver/disk.js";
import { throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { KiB } from "../../format/units.js";
import { LONGEST_COMMAND } from "./debugfs-script.js";
import type { Workspace } from "./workspace.js";

export const BLOCK_BYTES = 4 * KiB;
export const BYTES_PER_INODE = 16 * KiB;
const JOURNAL_MEBIBYTES = 32;

const IMAGE = "root.ext4";
/** One for all images: it seeds every metadata checksum, so another would change every chunk that holds one. */
const UUID = "73766400-726f-4f74-8000-000000000001";
/** e2fsck takes a small deletion time for a link in the list of orphans. */
const CLOCK = "1000000000";
/** With meta_bg and a journal at a fixed place, the start of the disk is laid out alike at every size. */
const CONFIG = `[defaults]
  base_features = sparse_super,large_file,filetype,dir_index,ext_attr
[fs_types]
  ext4 = {
    features = has_journal,extent,huge_file,flex_bg,meta_bg,metadata_csum,64bit,dir_nlink,extra_isize
  }
  default = {
  }
`;

interface Outcome {
  code: number | null;
  stdout: string;
  stderr: string;
}

class E2fsprogs {
  constructor(
    private readonly workspace: Workspace,
    private readonly signal: AbortSignal | undefined,
  ) {}

  async run(program: string, args: string[], { quiet = false } = {}): Promise<Outcome> {
    throwIfCancelled(this.signal);
    const PATH = [process.env.PATH, "/usr/sbin", "/sbin"].filter(Boolean).join(delimiter);
    const clock = { TZ: "UTC", E2FSPROGS_FAKE_TIME: CLOCK, E2FSCK_TIME: CLOCK };
    const settings = { MKE2FS_CONFIG: "mke2fs.conf", E2FSCK_CONFIG: "/dev/null" };
    const child = spawn(program, args, {
      cwd: this.workspace.folder,
      env: { PATH, LC_ALL: "C", DEBUGFS_PAGER: "__none__", ...clock, ...settings },
      stdio: ["ignore", quiet ? "ignore" : "pipe", "pipe"],
    });
    const stop = (): void => void child.kill("SIGKILL");
    this.signal?.addEventListener("abort", stop);
    const outcome: Outcome = { code: null, stdout: "", stderr: "" };
    for (const stream of ["stdout", "stderr"] as const) {
      child[stream]?.setEncoding("utf8").on("data", (text) => {
        outcome[stream] += text;
      });
    }
    [outcome.code] = await once(child, "close")
      .catch(() => {
        throw new SvdError("NOT_FOUND", `flattening a container image needs ${program}`, {
          hint: "Install e2fsprogs.",
        });
      })
      .finally(() => this.signal?.removeEventListener("abort", stop));
    throwIfCancelled(this.signal);
    return outcome;
  }

  async succeed(program: string, args: string[], isHarmless?: (failure: Outcome) => boolean): Promise<string> {
    const outcome = await this.run(program, args);
    const { code, stdout, stderr } = outcome;
    if (code === 0 || isHarmless?.(outcome)) return stdout;
    throw new SvdError("IO", `${program} failed: ${`${stdout}${stderr}`.replace(/\s+/g, " ").trim().slice(0, 600)}`);
  }

  /** The first complaint, if any: debugfs goes on after an error, and exits with 0. */
  async debugfs(commands: string[]): Promise<string | undefined> {
    await writeFile(this.workspace.path("commands"), batches(commands), "latin1");
    const { code, stderr } = await this.run("debugfs", ["-w", "-f", "commands", IMAGE], { quiet: true });
    const complaint = stderr.split("\n").find((line) => line.trim() !== "" && !/^debugfs \d/.test(line));
    return complaint?.trim() ?? (code === 0 ? undefined : "it ended early");
  }
}

function* batches(lines: string[]): Generator<string> {
  for (let at = 0; at < lines.length; at += 1000) yield `${lines.slice(at, at + 1000).join("\n")}\n`;
}

function freeRanges(dump: string): Range[] {
  return [...dump.matchAll(/^ {2}Free blocks: (\d.*)$/gm)]
    .flatMap(([, list]) => list.split(", "))
    .map((range) => range.split("-").map(Number))
    .map(([first, last = first]) => ({ offset: first * BLOCK_BYTES, length: (last - first + 1) * BLOCK_BYTES }));
}

/** Runs `commands` on a new file system. Its free ranges may still hold files that were deleted. */
export async function buildExt4(
  workspace: Workspace,
  sizeBytes: number,
  commands: string[],
  signal?: AbortSignal,
): Promise<{ path: string; free: Range[] }> {
  const tools = new E2fsprogs(workspace, signal);
  const path = workspace.path(IMAGE);
  await writeFile(workspace.path("mke2fs.conf"), CONFIG);
  await writeFile(path, "");
  await truncate(path, sizeBytes);
  await tools.succeed("mke2fs", [
    ...["-q", "-t", "ext4", "-T", "default", "-o", "linux", "-m", "0", "-U", UUID],
    ...["-b", String(BLOCK_BYTES), "-i", String(BYTES_PER_INODE), "-I", "256"],
    ...["-J", `size=${JOURNAL_MEBIBYTES},location=0`],
    ...["-E", `hash_seed=${UUID},root_owner=0:0,nodiscard,lazy_itable_init=0,lazy_journal_init=1`, IMAGE],
  ]);

  // BUFSIZ is only 1,024 in some C libraries. A comment of the greatest length needed shows whether lines stay whole.
  const longest = commands.reduce((length, command) => Math.max(length, command.length), 0);
  if (await tools.debugfs(["#".padEnd(Math.min(longest, LONGEST_COMMAND), "x")])) {
    throw new SvdError("LIMIT", "a path in the image is too long for this system's debugfs");
  }
  const complaint = await tools.debugfs(commands);
  if (complaint?.includes("Could not allocate")) {
    throw new SvdError("NO_SPACE", `the files do not fit (${complaint})`, { hint: "Give a larger --size." });
  }
  if (complaint) throw new SvdError("IO", `debugfs failed: ${complaint}`);

  // debugfs leaks the attribute block of a file that it deletes, which shows in pass 5. Any other fault is real.
  const leaksOnly = ({ stdout }: Outcome): boolean => /^(?:Pass [1-4].*\n){4}Pass 5/.test(stdout);
  await tools.succeed("e2fsck", ["-f", "-n", "-E", "no_optimize_extents", IMAGE], leaksOnly);
  // This frees those blocks, and gives large directories their hash trees.
  await tools.succeed("e2fsck", ["-f", "-y", IMAGE], ({ code }) => code === 1);
  // The count of bytes written depends on the host's file system.
  await tools.succeed("debugfs", ["-w", "-R", "ssv kbytes_written 0", IMAGE]);
  return { path, free: freeRanges(await tools.succeed("dumpe2fs", [IMAGE])) };
}
