// What opening a chain does about the logs of a writer that died.
import { rmSync } from "node:fs";
import { SvdError, toSvdError } from "../../format/error.js";
import { readLayerRecord } from "../../format/svd/layer-record.js";
import type { LayerPool } from "../chain/layer-pool.js";
import { freeze, openWriter } from "../chain/layer-writer.js";
import type { Link } from "../chain/open-links.js";
import { isBeingWritten } from "../host/image-lock.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { judgeLog, resumeLog, type Verdict } from "./log-file.js";

type OnNotice = ((message: string) => void) | undefined;

const LOST = "writes since the last flush may be lost";

const isMarked = (layer: Link["layer"]): layer is Qcow2Layer =>
  layer.format === "qcow2" && layer.isLogged && !layer.file.isDevice;

const PENDING = "recovery is pending: its server died, and the writes since the last flush do not show yet";
const WITH_THE_TOP = "Start the server again, or run svd check -r leaks on the top";

const isPending = ({ file }: Qcow2Layer, { kind }: Verdict): boolean =>
  (kind === "pending" || kind === "foreign") && !isBeingWritten(file.descriptor.fd);

const isOfSession = (verdict: Verdict, session: Buffer | undefined): boolean =>
  session !== undefined && verdict.session?.equals(session) === true;

/** For a layer that the top was put on afterwards, so that recovering the top does nothing for it. */
const adviceFor = ({ path }: Verdict): string =>
  `Run svd check -r leaks on this file, which changes what the layers above it read; or delete ${path} to give them up`;

/** For a job that is about to write to a layer below `top`, which would make that layer's log void. */
export function refuseIfPending(layer: Qcow2Layer, top: Link["layer"]): void {
  const verdict = judgeLog(layer);
  const session = top.format === "qcow2" ? top.log?.identity.session : undefined;
  // The log of a snapshot, or of this server, is that of a merge that failed, and holds only copies.
  if (readLayerRecord(layer.header).frozenAtMs > 0 || isOfSession(verdict, session)) return;
  if (!isPending(layer, verdict)) return;
  throw new SvdError("CONFLICT", PENDING, { file: layer.file.name, hint: `${adviceFor(verdict)}.` });
}

/** Removes a log that is not to be replayed. */
function drop({ file }: Qcow2Layer, verdict: Verdict, onNotice: OnNotice): void {
  if (verdict.kind === "void") onNotice?.(`${file.name}: its recovery log is dropped, and ${LOST}: ${verdict.reason}`);
  try {
    rmSync(verdict.path, { force: true });
  } catch {
    // It stays void: the writer clears the image's bit.
  }
}

async function recoverBelow(layer: Qcow2Layer, verdict: Verdict & { kind: "pending" }, pool: LayerPool): Promise<void> {
  try {
    if (pool.users(layer) > 1) throw new SvdError("LOCKED", "another export reads it");
    for (const file of layer.files) file.allowWriting();
  } catch (cause) {
    const { code, message } = toSvdError(cause);
    throw new SvdError(code, `cannot recover the last writes to this layer: ${message}`, {
      file: layer.file.name,
      cause,
    });
  }
  layer.log = resumeLog(layer, verdict);
  await freeze(await openWriter(layer));
}

/**
 * For a chain whose top is writable, and has no writer yet. The top gets its log back, for its writer to replay.
 * A layer that the same server was still freezing is recovered here, first: without the top's log, nothing would
 * show that the top was made to stand on those writes.
 */
async function recover(links: readonly Link[], top: Qcow2Layer, pool: LayerPool, onNotice: OnNotice): Promise<void> {
  const verdict = judgeLog(top);
  if (verdict.kind === "foreign" || verdict.kind === "live") {
    const reason = verdict.kind === "live" ? "a process still holds it" : verdict.reason;
    throw new SvdError("DENIED", `its server died, but the recovery log cannot be used: ${reason}`, {
      file: top.file.name,
      hint: `Start that server again. To go on without the writes since the last flush, delete ${verdict.path}.`,
    });
  }
  for (const { layer } of links.slice(0, -1)) {
    if (!isMarked(layer)) continue;
    const below = judgeLog(layer);
    if (!isOfSession(below, verdict.session)) {
      if (isPending(layer, below)) onNotice?.(`${layer.file.name}: ${PENDING}. ${adviceFor(below)}`);
    } else if (below.kind === "pending" && verdict.kind === "pending") await recoverBelow(layer, below, pool);
    else drop(layer, below, onNotice);
  }
  if (verdict.kind === "pending") {
    top.log = resumeLog(top, verdict);
    onNotice?.(`${top.file.name}: recovering after a crash, with every write that was acknowledged`);
  } else if (verdict.kind !== "none") drop(top, verdict, onNotice);
  else if (isMarked(top))
    onNotice?.(`${top.file.name}: it was left open by a server, and has no recovery log: ${LOST}`);
}

/** Recovers a writable chain. Of one that is only read, says which layers wait for that. */
export async function attendToLogs(links: readonly Link[], pool: LayerPool, onNotice: OnNotice): Promise<void> {
  const top = links[links.length - 1].layer;
  if (top.format === "qcow2" && top.file.writable && !top.file.isDevice) return recover(links, top, pool, onNotice);
  const ofTop = isMarked(top) ? judgeLog(top) : undefined;
  for (const { layer } of links) {
    if (!isMarked(layer)) continue;
    const verdict = judgeLog(layer);
    const goesWithTop = layer === top || ofTop?.kind === "foreign" || isOfSession(verdict, ofTop?.session);
    const advice = goesWithTop ? WITH_THE_TOP : adviceFor(verdict);
    if (isPending(layer, verdict)) onNotice?.(`${layer.file.name}: ${PENDING}. ${advice}`);
  }
}
