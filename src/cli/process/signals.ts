// A signal asks the command to stop cleanly. One that does not is ended, which the images survive as they do a crash.
import { closeSync } from "node:fs";
import { constants } from "node:os";
import { counters } from "../../../driver/counters.js";
import { printNotice } from "../terminal.js";
import { stderr, stdout } from "./output.js";
import { postponeWatchdog, restoreDefault, startWatchdog, wasHangUpIgnored } from "./signal-calls.js";

/** A second one of these ends the process at once. */
const INSISTENT = ["SIGINT", "SIGTERM"] as const;
/** Longer than a server waits for a stalled client, and shorter than `docker stop` waits for us. */
const MOST_IDLE_SECONDS = 8;
const MOST_SECONDS = 60;
/** By then a short command is over, and has paid nothing for what only a long one needs. */
const SETTLED_MS = 150;

export function endBySignal(name: NodeJS.Signals): never {
  process.removeAllListeners(name);
  restoreDefault(constants.signals[name]);
  process.kill(process.pid, name);
  process.exit(128 + constants.signals[name]);
}

function setDeadline(name: NodeJS.Signals): void {
  const waitingOutputs = (): number => [...new Set([stdout, stderr])].filter((output) => output.isWaiting).length;
  let [seconds, idleSeconds, writes] = [0, 0, counters.hostWrites];
  setInterval(() => {
    postponeWatchdog();
    // The command is over, and something else keeps the process.
    if (process.exitCode !== undefined) return waitingOutputs() > 0 ? endBySignal(name) : process.exit();
    const fileCalls = process.getActiveResourcesInfo().filter((kind) => kind === "FSReqCallback").length;
    idleSeconds = fileCalls > waitingOutputs() || counters.hostWrites > writes ? 0 : idleSeconds + 1;
    writes = counters.hostWrites;
    if (++seconds < MOST_SECONDS && idleSeconds < MOST_IDLE_SECONDS) return;
    printNotice(`could not stop cleanly within ${seconds} s of ${name}`);
    endBySignal(name);
  }, 1000).unref();
}

/** nohup takes all three streams off the terminal, which is the next best sign of it. */
function outlivesTerminal(): boolean {
  return wasHangUpIgnored() ?? ![0, 1, 2].some(process.getBuiltinModule("node:tty").isatty);
}

/** The reason of the result is the signal's name. */
export function stopOnSignals(onStatusRequest: () => void): AbortSignal {
  const controller = new AbortController();
  const stop = (name: NodeJS.Signals): void => {
    if (!controller.signal.aborted) setDeadline(name);
    controller.abort(name);
  };
  for (const name of INSISTENT) {
    process.once(name, () => {
      restoreDefault(constants.signals[name]);
      stop(name);
    });
  }
  for (const name of ["SIGUSR2", "SIGXCPU"] as const) process.on(name, () => stop(name));

  const goesOn = outlivesTerminal();
  process.on("SIGHUP", () => (goesOn ? undefined : stop("SIGHUP")));
  // On its way out, Node aborts if it cannot restore the settings of a terminal that is gone.
  process.once("SIGHUP", () => process.on("exit", () => [0, 1, 2].forEach(closeSync)));

  // Without a listener, Node opens its debugger to every local user. It has, if the signal came while it was starting.
  process.on("SIGUSR1", onStatusRequest);
  setTimeout(() => {
    const wantsDebugger = /--inspect/.test([...process.execArgv, process.env.NODE_OPTIONS].join());
    if (process.features.inspector && !wantsDebugger) process.getBuiltinModule("node:inspector").close();
  }, SETTLED_MS).unref();
  startWatchdog(INSISTENT.map((name) => constants.signals[name]));
  return controller.signal;
}
