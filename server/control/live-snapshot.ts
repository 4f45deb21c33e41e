// A snapshot of several served disks at one instant. All I/O comes before or after the pause.
import type { Chain } from "../../driver/chain/chain.js";
import type { PreparedSnapshot } from "../../driver/chain/new-top.js";
import { giveWay, inBriefTurns } from "../../driver/host/event-loop.js";
import { settleAll, throwIfCancelled } from "../../driver/job.js";
import { toSvdError } from "../../format/error.js";
import type { SnapshotResult } from "../../tools/control/api.js";
import { prepareLiveSnapshot } from "../../tools/snapshot.js";
import { realPlace } from "../../tools/top-note.js";
import type { Served } from "../exports.js";
import { checkNotable, noteSnapshot, removeNote } from "./note-writer.js";

export interface SnapshotTarget {
  served: Served;
  chain: Chain;
  newTop: string;
}

/** Takes the turn of every chain. Callers list them in one order, so that two cannot wait for each other. */
function withTurns<T>(chains: Chain[], work: () => Promise<T>): Promise<T> {
  return chains.reduceRight((inner, chain) => () => chain.maintenance.run(inner), work)();
}

/** Runs `work` once all the chains stand still. */
async function pauseTogether(chains: Chain[], work: () => void): Promise<void> {
  let moving = chains.length;
  let release: () => void;
  const released = new Promise<void>((resolve) => {
    release = resolve;
  });
  const arrive = (): Promise<void> => {
    if (--moving === 0) {
      release();
      work();
    }
    return released;
  };
  await Promise.all(chains.map((chain) => chain.pause(arrive)));
}

/** Makes the new files and the notes that lead to them. Until the switch they are empty, so a restart may use either top. */
async function prepareAll(targets: SnapshotTarget[]): Promise<PreparedSnapshot[]> {
  const prepared: PreparedSnapshot[] = [];
  try {
    for (const { served, chain, newTop } of targets) {
      throwIfCancelled(served.ending.signal);
      checkNotable(chain.path);
      prepared.push(await prepareLiveSnapshot(chain, newTop));
    }
    await giveWay();
    await settleAll(targets.map(({ chain, newTop }) => noteSnapshot(chain.path, newTop)));
    // The guest's first flush after the switch has to wait for the old top, so leave little to write there.
    await settleAll(targets.map(({ chain }) => chain.flush()));
    return prepared;
  } catch (error) {
    // The note first: where it cannot be removed, the file that it names must stay.
    await Promise.allSettled(prepared.map(({ abandon }, i) => removeNote(targets[i].chain.path).then(abandon)));
    throw error;
  }
}

/** The chains must be writable, and all different. */
export function snapshotTogether(
  targets: SnapshotTarget[],
  onNotice?: (message: string) => void,
): Promise<SnapshotResult> {
  const byName = targets.toSorted((a, b) => (a.served.request.name < b.served.request.name ? -1 : 1));
  const chains = byName.map(({ chain }) => chain);
  const take = async (): Promise<SnapshotResult> => {
    const prepared = await prepareAll(targets);
    const disks = targets.map(({ served, chain, newTop }) => ({
      export: served.request.name,
      frozen: realPlace(chain.path),
      frozenFormat: chain.top.format,
      top: realPlace(newTop),
    }));
    await giveWay();
    const pausedAt = performance.now();
    await pauseTogether(chains, () => {
      for (const { switchOver } of prepared) switchOver();
    });
    const pauseSeconds = (performance.now() - pausedAt) / 1000;
    await giveWay();
    await settleAll(
      targets.map(async ({ chain }, i) => {
        await prepared[i].finish().catch(async (error: unknown) => {
          // The snapshot stands without an index, but not without a durable old top.
          await chain.freezeRetired();
          onNotice?.(`the snapshot has no index: ${toSvdError(error, chain.path).message}`);
        });
      }),
    );
    await giveWay();
    return { disks, pauseSeconds };
  };
  return withTurns(chains, () => inBriefTurns(take));
}
