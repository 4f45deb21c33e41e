// A throwaway clone that outlives its server. A client that reconnects cannot be told from a new one, so its overlay
// has a name, made from the address that the client knows. A server that finds one there goes on with it, or refuses.

import { hash } from "node:crypto";
import { existsSync, lstatSync, mkdirSync, rmSync, statSync } from "node:fs";
import { uptime } from "node:os";
import { join } from "node:path";
import type { Chain } from "../driver/chain/chain.js";
import { asQcow2 } from "../driver/chain/layer.js";
import type { LayerPool } from "../driver/chain/layer-pool.js";
import { formatQcow2 } from "../driver/chain/new-top.js";
import type { Link } from "../driver/chain/open-links.js";
import { HostFile } from "../driver/host/file.js";
import { PendingFile } from "../driver/host/pending-file.js";
import type { Qcow2Layer } from "../driver/qcow2/layer.js";
import { judgeLog } from "../driver/recovery/log-file.js";
import { protectChain } from "../driver/recovery/protect.js";
import { SvdError, toSvdError } from "../format/error.js";
import { openRecovered } from "../tools/open/open.js";
import { overlayFolder, overlayHeader } from "./throwaway.js";

export interface ClonePlace {
  /** Where clients find the export. */
  address: string;
  /** No client outlives the host. */
  isLocal: boolean;
  /** Default: one of this user's among the temporary files. */
  folder?: string;
}

export interface PersistentClone {
  chain: Chain;
  /** It holds the writes that an earlier server took. */
  resumed: boolean;
  /** In place of the chain's own. Without `keep`, the overlay is removed. */
  close(keep: boolean): Promise<void>;
}

const digest = (value: unknown): string => hash("sha256", JSON.stringify(value)).slice(0, 32);

/** Changes with the content of any layer, but not with its owner or mode. */
function identify(below: readonly Link[]): string {
  const each = below.map(({ layer, path }) => {
    const states = layer.files.map(({ descriptor: { state } }) =>
      state.isDevice ? state.id : `${state.inode} ${state.size} ${state.mtimeNs}`,
    );
    // An internal snapshot has an L1 table of its own, and a repository's newest version moves on.
    if (layer.format === "qcow2") return [states, layer.header.l1TableOffset];
    return layer.file ? states : [path, layer.size, "version" in layer.disk && layer.disk.version];
  });
  return `clone-of-${digest(each)}`;
}

function makePrivateFolder(folder: string): void {
  try {
    mkdirSync(folder, { mode: 0o700 });
  } catch (error) {
    if (!existsSync(folder)) throw toSvdError(error, folder);
  }
  const stats = lstatSync(folder);
  if (stats.isDirectory() && stats.uid === (process.geteuid?.() ?? 0) && !(stats.mode & 0o077)) return;
  throw new SvdError("DENIED", "is not a folder that only this user can enter", {
    file: folder,
    hint: "Remove it, or choose another place for clones with --state or TMPDIR.",
  });
}

async function createOverlay(path: string, below: readonly Link[]): Promise<void> {
  const pending = await PendingFile.create(path, { replace: false });
  try {
    await formatQcow2(pending.file, overlayHeader(path, below, identify(below)), []);
    await pending.publish({ durable: false });
  } finally {
    pending.abandon();
  }
}

/** Why an overlay that was left behind does not hold all that its guest wrote, if so. */
function whyLost(layer: Qcow2Layer, below: readonly Link[]): string | undefined {
  if (String(layer.header.backingName) !== identify(below)) return "its image has changed";
  if (!layer.isLogged) return undefined;
  const verdict = judgeLog(layer);
  if (verdict.kind === "pending" || verdict.kind === "finished") return undefined;
  return "reason" in verdict ? verdict.reason : "its recovery log is gone";
}

/** Undefined if there is none that a guest could be waiting for. */
async function findOverlay(
  path: string,
  below: readonly Link[],
  pool: LayerPool,
  { isLocal }: ClonePlace,
): Promise<Qcow2Layer | undefined> {
  if (!existsSync(path)) return undefined;
  const layer = asQcow2(await pool.open(new HostFile(path, "write"), { format: "qcow2" }));
  const reason = whyLost(layer, below);
  if (!reason) return layer;
  await pool.release([layer]);
  const wentDownWithHost = layer.isLogged && statSync(path).mtimeMs < Date.now() - uptime() * 1000;
  if (!isLocal || !wentDownWithHost) {
    throw new SvdError("CONFLICT", `the clone that was served here cannot come back: ${reason}`, {
      file: path,
      hint: "Its guest must not get a fresh one. Power the guest off, then delete this file.",
    });
  }
  rmSync(path);
  return undefined;
}

/** A writable chain on the read-only layers `below`, which it retains. */
export async function persistentCloneOn(
  below: readonly Link[],
  pool: LayerPool,
  place: ClonePlace,
  onNotice?: (message: string) => void,
): Promise<PersistentClone> {
  const folder = place.folder ?? join(overlayFolder(), `svd-clones-${process.geteuid?.() ?? 0}`);
  const path = join(folder, `${digest(place.address)}.qcow2`);
  makePrivateFolder(folder);
  const found = await findOverlay(path, below, pool, place);
  if (!found) await createOverlay(path, below);
  const layer = found ?? asQcow2(await pool.open(new HostFile(path, "write"), { format: "qcow2" }));
  for (const link of below) pool.retain(link.layer);
  const chain = await openRecovered([...below, { layer, path }], pool, { onNotice, keepLog: true });
  chain.onStale = onNotice;
  const close = async (keep: boolean): Promise<void> => {
    layer.file.volatile = !keep;
    if (!keep) rmSync(path, { force: true });
    await chain.close();
  };
  try {
    await protectChain(chain, onNotice);
    // Flushes are left out from now on, so the header must show after a power cut that the file was in use.
    if (!found || !layer.log?.count) await layer.file.sync();
    layer.file.volatile = layer.isLogged;
  } catch (error) {
    await close(found !== undefined).catch(() => {});
    throw error;
  }
  return { chain, resumed: found !== undefined, close };
}
