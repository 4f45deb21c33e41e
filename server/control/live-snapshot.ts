// A snapshot that moves served disks to new files, and leaves notes that lead there.
import type { Chain } from "../../driver/chain/chain.js";
import { throwIfCancelled } from "../../driver/job.js";
import type { SnapshotResult } from "../../tools/control/api.js";
import { checkNotable, noteSnapshot, removeNote } from "../../tools/snapshot/note-writer.js";
import { prepareLiveSnapshot } from "../../tools/snapshot/snapshot.js";
import { snapshotTogether, type TogetherOptions } from "../../tools/snapshot/together.js";
import { realPlace } from "../../tools/snapshot/top-note.js";
import type { Served } from "../exports.js";

export interface SnapshotTarget {
  served: Served;
  chain: Chain;
  newTop: string;
}

export async function snapshotToNewTops(
  targets: SnapshotTarget[],
  options: Omit<TogetherOptions, "prepare">,
): Promise<SnapshotResult> {
  const disks: SnapshotResult["disks"] = [];
  const prepare: TogetherOptions["prepare"] = async (chain, shape, i) => {
    const [{ served, newTop }, { path, top }] = [targets[i], chain];
    throwIfCancelled(served.ending.signal);
    checkNotable(path);
    const prepared = await prepareLiveSnapshot(chain, shape, newTop);
    // The note first: where it cannot be removed, the file that it names must stay.
    const abandon = (): Promise<void> => removeNote(path).then(prepared.abandon);
    await noteSnapshot(path, newTop).catch(async (error: unknown) => {
      await abandon().catch(() => {});
      throw error;
    });
    disks.push({
      export: served.request.name,
      frozen: realPlace(path),
      frozenFormat: top.format,
      top: realPlace(newTop),
    });
    return { ...prepared, abandon };
  };
  const chains = targets.map(({ chain }) => chain);
  return { disks, ...(await snapshotTogether(chains, { ...options, prepare })) };
}
