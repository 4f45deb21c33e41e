// The processes of a step, as /proc shows them. One belongs to a step if it is in the step's session, has the step's mark
// in its environment, or is a child of one that belongs: so a guest that has made itself a daemon is found too.
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { KiB } from "../../format/units.js";

export const MARK_VARIABLE = "SVD_FLOW_STEP";
const POLL_MS = 10;
const MOST_LOOKS = 4;
/** For one that SIGKILL does not end, because it is stuck in the kernel. */
const KILL_WAIT_MS = 2000;

interface Identity {
  parent: number;
  session: number;
  /** Tells a process from a later one with its number. */
  startTicks: number;
}

function readProc(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, "utf8");
  } catch {
    return "";
  }
}

/** Undefined once it has ended. */
function identityOf(pid: number): Identity | undefined {
  const stat = readProc(pid, "stat");
  const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  // A zombie with threads is a process whose first thread has ended.
  if (stat === "" || (fields[0] === "Z" && fields[17] === "1")) return undefined;
  return { parent: Number(fields[1]), session: Number(fields[3]), startTicks: Number(fields[19]) };
}

export function allProcessIds(): number[] {
  return readdirSync("/proc").map(Number).filter(Number.isInteger);
}

export class Processes {
  readonly #mark: string;
  readonly #session: number | undefined;
  /** With the time at which each began. */
  readonly #members = new Map<number, number>();
  #seen: Set<number>;

  /** Every mark that begins with `mark` counts. `older` are known not to belong, and are not looked at. */
  constructor(mark: string, session?: number, older: number[] = []) {
    this.#mark = `\0${MARK_VARIABLE}=${mark}`;
    this.#session = session;
    this.#seen = new Set(older);
  }

  /** What they have in memory together, or the most that one of them ever had, if that is more. */
  memoryBytes(): number {
    let [sum, largest] = [0, 0];
    for (const pid of this.#find()) {
      const status = readProc(pid, "status");
      sum += Number(/^VmRSS:\s*(\d+)/m.exec(status)?.[1] ?? 0);
      largest = Math.max(largest, Number(/^VmHWM:\s*(\d+)/m.exec(status)?.[1] ?? 0));
    }
    return Math.max(sum, largest) * KiB;
  }

  /** Asks each to end, and kills those that have not within `graceMs`. Returns any that are still there. */
  async end(graceMs: number): Promise<number[]> {
    const startedAt = performance.now();
    const asked = new Set<number>();
    for (;;) {
      const [left, waitedMs] = [this.#find(), performance.now() - startedAt];
      if (left.length === 0 || waitedMs > graceMs + KILL_WAIT_MS) return left;
      for (const pid of left) {
        try {
          if (waitedMs >= graceMs) process.kill(pid, "SIGKILL");
          else if (!asked.has(pid)) process.kill(pid, "SIGTERM");
        } catch {
          // It has ended, or is another user's and will be returned.
        }
        asked.add(pid);
      }
      await sleep(POLL_MS);
    }
  }

  #find(): number[] {
    for (const [pid, startTicks] of this.#members) {
      if (identityOf(pid)?.startTicks !== startTicks) this.#members.delete(pid);
    }
    let looks = 1;
    while (!this.#admitNew() && looks < MOST_LOOKS) looks++;
    return [...this.#members.keys()];
  }

  /** False if one ended before it could be looked at. It may have left a child, as a daemon's parent does. */
  #admitNew(): boolean {
    const all = allProcessIds();
    let isComplete = true;
    for (const pid of all.filter((each) => !this.#seen.has(each) && each !== process.pid)) {
      const identity = identityOf(pid);
      if (!identity) isComplete = false;
      else if (this.#belongs(pid, identity)) this.#members.set(pid, identity.startTicks);
    }
    this.#seen = new Set(all);
    return isComplete;
  }

  #belongs(pid: number, { session, parent }: Identity): boolean {
    return (
      session === this.#session || this.#members.has(parent) || `\0${readProc(pid, "environ")}`.includes(this.#mark)
    );
  }
}
