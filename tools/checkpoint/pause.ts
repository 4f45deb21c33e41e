// Pauses a guest, and lets it go on whatever happens to this process.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { SvdError, toSvdError } from "../../format/error.js";
import { IGNORE_SHARED, type Qmp, type QmpRequest, settingCapabilities } from "./qmp.js";

/** QEMU refuses some requests until a migration has wound down. */
const RETRY_MS = 2;
const MOST_RETRIES = 5000;

/** What `release` does, for a process that has nothing of svd. */
const RESCUE = `
const [path, requests] = JSON.parse(process.argv[1]);
const socket = require("net").connect({ path }).on("error", () => process.exit(1));
const send = ([execute, parameters]) => socket.write(JSON.stringify({ execute, arguments: parameters }));
require("readline").createInterface(socket).on("line", (line) => {
  const reply = JSON.parse(line);
  if (reply.return) requests.shift();
  if (requests.length === 0) process.exit();
  if (!reply.event) setTimeout(send, ${RETRY_MS}, requests[0]);
});
setTimeout(() => process.exit(1), 120000);`;

/** Starts a process that sends `requests` once its input ends, as it does if this one is killed. */
async function startRescuer(qmp: Qmp, requests: QmpRequest[]): Promise<{ dismiss(): void; call(): void }> {
  const plan = JSON.stringify([qmp.path.replace(/^(?=\d+$)/, "./"), [["qmp_capabilities"], ...requests]]);
  const rescuer = spawn("/bin/sh", ["-c", 'read -r _; exec "$@"', "svd-rescue", process.execPath, "-e", RESCUE, plan], {
    detached: true,
    stdio: ["pipe", "ignore", "ignore"],
  });
  await once(rescuer, "spawn").catch((error) => Promise.reject(toSvdError(error)));
  rescuer.unref();
  return { dismiss: () => void rescuer.kill("SIGKILL"), call: () => void rescuer.stdin.destroy() };
}

async function release(qmp: Qmp, requests: QmpRequest[]): Promise<void> {
  let retries = 0;
  const send = (request: QmpRequest): Promise<unknown> =>
    qmp.execute(...request).catch(async (error: SvdError) => {
      if (error.code !== "CONFLICT" || ++retries > MOST_RETRIES) throw error;
      await sleep(RETRY_MS);
      return send(request);
    });
  for (const request of requests) await send(request);
}

/**
 * Runs `capture` while the guest stands still, and QEMU is set to leave its memory out of a migration. A guest that was
 * paused before stays so. Returns the seconds from `stop` to `cont`.
 */
export async function whilePaused(qmp: Qmp, capture: () => Promise<void>): Promise<number> {
  const { running, status } = await qmp.execute<{ running: boolean; status: string }>("query-status");
  if (!running && status !== "paused") {
    const hint = status === "postmigrate" ? "QEMU saves a paused machine only once. Send it cont first." : undefined;
    throw new SvdError("CONFLICT", `the machine is not running, but in the state ${status}`, { file: qmp.path, hint });
  }
  const [blocker] = (await qmp.execute<{ "blocked-reasons"?: string[] }>("query-migrate"))["blocked-reasons"] ?? [];
  if (blocker) {
    const hint = "A checkpoint takes only devices that QEMU can migrate, such as virtio-blk.";
    throw new SvdError("UNSUPPORTED", `QEMU cannot save this machine (${blocker})`, { file: qmp.path, hint });
  }
  const listed = await qmp.execute<{ capability: string; state: boolean }[]>("query-migrate-capabilities");
  const enabled = listed.flatMap(({ capability, state }) => (state ? capability : []));
  const setTo = (state: boolean) => Object.fromEntries(enabled.map((capability) => [capability, state]));
  const asBefore = settingCapabilities({ [IGNORE_SHARED]: false, ...setTo(true) });
  // Refused during someone else's migration, which must not be cancelled below.
  await qmp.execute(...asBefore);

  // The capabilities can be set only once a migration has ended, and the guest must not go on before that.
  const undo: QmpRequest[] = [["migrate_cancel"], asBefore, ...(running ? [["cont"] as QmpRequest] : [])];
  const rescuer = await startRescuer(qmp, undo);
  const startedMs = performance.now();
  try {
    // Others would change the stream, so that a plain QEMU could not read it.
    await qmp.execute(...settingCapabilities({ ...setTo(false), [IGNORE_SHARED]: true }));
    await qmp.execute("stop");
    await capture();
  } finally {
    await release(qmp, undo).then(rescuer.dismiss, ({ code, message }: SvdError) => {
      qmp.close();
      rescuer.call();
      throw new SvdError(code, message, { hint: "If QEMU is still there and the guest stays paused, send it cont." });
    });
  }
  return (performance.now() - startedMs) / 1000;
}
