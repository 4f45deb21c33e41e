// A system call made in the event loop is several times cheaper than one sent to the thread pool, but it holds up
// every other request while it lasts. So long work runs in turns, and the sockets are looked at between them.
import { InlineCalls } from "./inline-calls.js";
import { linux } from "./syscalls.js";

const TURN_MS = 1;
/** In effect one system call: less than a request takes. */
const BRIEF_TURN_MS = 0.01;
const ITEMS_AT_A_TIME = 128;

/** On a crowded core, whoever gets it keeps it for milliseconds. */
const yields = new InlineCalls(0.5);
/** Undefined between turns. */
let turnEndsAt: number | undefined;
let requestHasTurn = false;
let briefJobs = 0;
/** Waiting for the next turn. */
let queue: (() => void)[] = [];
let waitingSince = 0;
let givenAway = 0;
let resumeIsDue = false;

export function isTurnBrief(): boolean {
  return briefJobs > 0 && !requestHasTurn;
}

function timeTurn(): number {
  turnEndsAt = performance.now() + (isTurnBrief() ? BRIEF_TURN_MS : TURN_MS);
  return turnEndsAt;
}

function endTurn(): void {
  turnEndsAt = undefined;
  requestHasTurn = false;
}

/** Starts a turn, if none is running, and returns when it is to end. */
function joinTurn(): number {
  if (turnEndsAt !== undefined) return turnEndsAt;
  setImmediate(() => {
    endTurn();
    // Not yet: after an I/O callback, the first immediate comes before the sockets are looked at again.
    if (queue.length > 0) resumeSoon();
  });
  return timeTurn();
}

/** The kernel likes to wake a client on the core that answered it, where it would wait until we sleep. */
function yieldCore(): void {
  const startedAt = performance.now();
  if (!yields.allowed(startedAt)) return;
  linux?.yieldCore();
  yields.record(startedAt, 0);
}

function resumeSoon(): void {
  if (!resumeIsDue) setImmediate(resumeQueue);
  resumeIsDue = true;
}

function resumeQueue(): void {
  endTurn();
  resumeIsDue = false;
  if (queue.length === 0) return;
  const resumed = queue;
  queue = [];
  if (briefJobs > 0) yieldCore();
  resumeSoon();
  givenAway += performance.now() - waitingSince;
  timeTurn();
  for (const resume of resumed) resume();
}

/** Resolves once the input that has arrived meanwhile has been seen to. */
export function giveWay(): Promise<void> {
  joinTurn();
  if (queue.length === 0) waitingSince = performance.now();
  return new Promise((resume) => queue.push(resume));
}

/** To be awaited in long loops: gives way, once this turn has lasted a while. */
export function shareEventLoop(): Promise<void> | undefined {
  // Nobody has timed what came before, and it may have used up a brief turn.
  if (turnEndsAt === undefined && briefJobs > 0) return giveWay();
  const endsAt = joinTurn();
  return performance.now() < endsAt ? undefined : giveWay();
}

/** Brief turns are for the guest's sake, so its own request gets a whole one. */
export function beginRequest(): void {
  if (!isTurnBrief()) return;
  joinTurn();
  requestHasTurn = true;
  timeTurn();
}

/** For loops as long as a chain is deep. */
export async function forEachInTurns<T>(items: readonly T[], visit: (item: T, index: number) => void): Promise<void> {
  for (let start = 0; start < items.length; start += ITEMS_AT_A_TIME) {
    if (start > 0) await shareEventLoop();
    for (let i = start; i < Math.min(items.length, start + ITEMS_AT_A_TIME); i++) visit(items[i], i);
  }
}

/** Runs work that a guest must not notice. All turns are brief until it ends. */
export async function inBriefTurns<T>(work: () => Promise<T>): Promise<T> {
  briefJobs++;
  try {
    await giveWay();
    return await work();
  } finally {
    briefJobs--;
  }
}

export function isWorkWaiting(): boolean {
  return queue.length > 0;
}

/** How long work has waited for its turn, in all. */
export function givenAwayMs(): number {
  return givenAway;
}
