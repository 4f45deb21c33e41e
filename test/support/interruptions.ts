// Holds a job on a `BackupModel` at one of its store operations.
import { once } from "node:events";

/** Starts `job`, and holds those of its store operations that `holds` picks. Returns at the first one. */
export async function pauseWhen(model, holds, job) {
  const [reached, resumed] = [new EventTarget(), new EventTarget()];
  const [paused, gate] = [once(reached, "now"), once(resumed, "now")];
  const done = job(
    model.view((...operation) => holds(...operation) && reached.dispatchEvent(new Event("now")) && gate),
  );
  const finish = () => resumed.dispatchEvent(new Event("now")) && done;
  return { paused: await Promise.race([paused.then(() => true), done.then(() => false)]), finish };
}

/** Objects never change, so a stop at a `get` leaves what a stop at the next other operation does. */
export function pauseAt(model, n, job) {
  let count = 0;
  return pauseWhen(model, (operation) => (operation === "get" ? count : ++count) > n, job);
}
