// Hosts that are reading tell each other what they measure, on a board in the shared cache. There is a new
// board every few seconds, so a host that stops reading or dies drops out by itself.
import { createHash, randomUUID } from "node:crypto";
import type { SharedTier } from "../cache/shared-tier.js";
import type { ReplicaMeasurement } from "./policy.js";
import type { ReplicaSet } from "./replica-set.js";

const POST_MS = 1000;
const BOARD_MS = 10_000;
const MOST_PEERS = 256;

function nameOf(location: string): string {
  return createHash("sha256").update(location).digest("hex").slice(0, 16);
}

function parseNote(note: string, names: string[]): (ReplicaMeasurement | undefined)[] {
  try {
    const measurements = JSON.parse(note);
    return names.map((name) => {
      const { latencyMs, inFlight } = measurements[name] ?? {};
      const sound = [latencyMs, inFlight].every((value) => Number.isFinite(value) && value >= 0);
      return sound ? { latencyMs, inFlight } : undefined;
    });
  } catch {
    return [];
  }
}

/** Keeps `replicas.peers` up to date until `closed`. */
export function exchangeMeasurements(
  replicas: ReplicaSet<{ location: string }>,
  shared: SharedTier,
  closed: AbortSignal,
): void {
  const host = randomUUID();
  const names = replicas.states().map(({ location }) => nameOf(location));
  let readsPosted = 0;
  let [earlier, latest] = [new Map<string, string>(), new Map<string, string>()];
  let latestBoard = 0;

  const post = async (): Promise<void> => {
    if (replicas.reads === readsPosted) return;
    readsPosted = replicas.reads;
    const own = replicas.states().map(({ latencyMs, inFlight }, at) => [names[at], { latencyMs, inFlight }]);
    const board = Math.floor(Date.now() / BOARD_MS);
    const notes = await shared.post(String(board), host, JSON.stringify(Object.fromEntries(own)), BOARD_MS / 500);
    // A new board is nearly empty at first, so the one before it still counts.
    if (board !== latestBoard) earlier = board === latestBoard + 1 ? latest : new Map();
    [latest, latestBoard] = [notes, board];
    replicas.peers = [...new Map([...earlier, ...latest])]
      .filter(([peer]) => peer !== host)
      .map(([, note]) => parseNote(note, names))
      .filter((measurements) => measurements.some(Boolean))
      .slice(0, MOST_PEERS);
  };
  const timer = setInterval(post, POST_MS).unref();
  closed.addEventListener("abort", () => clearInterval(timer));
}
