// Freezes a guest's file systems through the QEMU guest agent: lines of JSON over a Unix socket.
import { randomInt } from "node:crypto";
import { connect } from "node:net";
import { checkSocketPath } from "../../driver/host/socket-path.js";
import { throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";

/** QEMU accepts a connection whether or not an agent runs, so only silence tells. */
const SYNC_MS = 5000;
/** A freeze has to flush all that the guest has cached. */
const COMMAND_MS = 60_000;
const THAW_ATTEMPTS = 3;

interface Reply {
  return?: unknown;
  error?: { desc?: unknown };
}

function parseReply(line: string): Reply {
  try {
    return { ...JSON.parse(line.slice(Math.max(0, line.indexOf("{")))) };
  } catch {
    return {};
  }
}

/**
 * Runs one command on a connection of its own. The channel may hold answers that were meant for an earlier client,
 * so those before the echo of a random number are skipped. `onSent` is called if the agent may have got the command.
 */
function execute(
  path: string,
  command: string,
  { signal, syncMs = SYNC_MS, onSent }: { signal?: AbortSignal; syncMs?: number; onSent?: () => void },
): Promise<void> {
  const socket = connect({ path: path.replace(/^(?=\d+$)/, "./"), signal }).setEncoding("latin1");
  let timer: NodeJS.Timeout | undefined;
  return new Promise<void>((resolve, reject) => {
    const fail = (code: SvdError["code"], reason: string): void => reject(new SvdError(code, reason, { file: path }));
    const send = (request: object, patienceMs: number): void => {
      clearTimeout(timer);
      timer = setTimeout(fail, patienceMs, "UNAVAILABLE", `the guest agent does not answer (${patienceMs / 1000} s)`);
      socket.write(`${JSON.stringify(request)}\n`);
    };
    const id = randomInt(2 ** 31);
    let [synced, unread] = [false, ""];
    socket.on("error", (error) => reject(toSvdError(error, path)));
    socket.on("close", () => fail("UNAVAILABLE", "the guest agent closed the connection"));
    socket.on("data", (text: string) => {
      const lines = (unread + text).split("\n");
      unread = lines.pop() ?? "";
      if (unread.length > MiB) fail("PROTOCOL", "this is not a guest agent");
      for (const reply of lines.map(parseReply)) {
        if (synced && reply.error) fail("IO", `${command} failed in the guest: ${JSON.stringify(reply.error.desc)}`);
        else if (synced && "return" in reply) resolve();
        else if (!synced && reply.return === id) {
          synced = true;
          onSent?.();
          send({ execute: command }, COMMAND_MS);
        }
      }
    });
    send({ execute: "guest-sync", arguments: { id } }, syncMs);
  }).finally(() => {
    clearTimeout(timer);
    socket.destroy();
  });
}

/** It cannot be cancelled, and waits out a freeze that is still running. */
async function thawGuest(path: string, attempts: number = THAW_ATTEMPTS): Promise<void> {
  try {
    await execute(path, "guest-fsfreeze-thaw", { syncMs: COMMAND_MS });
  } catch (cause) {
    if (attempts > 1) return thawGuest(path, attempts - 1);
    const { code, message } = toSvdError(cause, path);
    const hint = "The guest may still be frozen. Send its agent guest-fsfreeze-thaw, as virsh domfsthaw does.";
    throw new SvdError(code, message, { hint, cause });
  }
}

/** Returns the thaw. A freeze that fails or is cancelled may have taken hold in part, and is thawed here. @internal */
export async function freezeGuest(path: string, signal?: AbortSignal): Promise<() => Promise<void>> {
  checkSocketPath(path);
  throwIfCancelled(signal);
  let sent = false;
  const onSent = (): void => {
    sent = true;
  };
  try {
    await execute(path, "guest-fsfreeze-freeze", { signal, onSent });
  } catch (error) {
    if (sent) await thawGuest(path);
    throw error;
  }
  return () => thawGuest(path);
}
