// A snapshot of several open disks at one instant. All I/O comes before or after the pause.
import { Chain } from "../../driver/chain/chain.js";
import type { PreparedSnapshot } from "../../driver/chain/new-top.js";
import { Shape } from "../../driver/chain/shape.js";
import { giveWay, inBriefTurns } from "../../driver/host/event-loop.js";
import { type JobOptions, settleAll, throwIfCancelled } from "../../driver/job.js";
import { toSvdError } from "../../format/error.js";

export interface TogetherOptions extends Pick<JobOptions, "signal" | "onNotice"> {
  /** Makes one new top, and leads a restart to it. It stays empty until the switch, so either top will do. */
  prepare(chain: Chain, shape: Shape, index: number): Promise<PreparedSnapshot>;
  /** The socket of a QEMU guest agent, whose file systems are to be frozen at that instant. */
  guestAgent?: string;
}

async function switchAll(
  chains: readonly Chain[],
  shapes: Shape[],
  { prepare, guestAgent, signal }: TogetherOptions,
): Promise<{ prepared: PreparedSnapshot[]; pauseSeconds: number; thaw?: () => Promise<void> }> {
  const prepared: PreparedSnapshot[] = [];
  try {
    for (const [i, chain] of chains.entries()) {
      throwIfCancelled(signal);
      prepared.push(await prepare(chain, shapes[i], i));
    }
    // The guest's first flush after the switch has to wait for the old top, so leave little to write there.
    await settleAll(shapes.map((shape) => shape.flush()));
    const agent = guestAgent === undefined ? undefined : await import("./guest-agent.js");
    const thaw = await agent?.freezeGuest(guestAgent as string, signal);
    await giveWay();
    return { prepared, thaw, ...(await Shape.switchTogether(prepared.map(({ staged }) => staged))) };
  } catch (error) {
    await Promise.allSettled(prepared.map(({ abandon }) => abandon()));
    throw error;
  }
}

/** The chains must be writable. If one cannot be prepared, none changes. @internal */
export function snapshotTogether(
  chains: readonly Chain[],
  options: TogetherOptions,
): Promise<{ pauseSeconds: number }> {
  return Chain.reshapeTogether(chains, (shapes) =>
    inBriefTurns(async () => {
      const { prepared, pauseSeconds, thaw } = await switchAll(chains, shapes, options);
      const finish = async (shape: Shape, i: number): Promise<void> => {
        await giveWay();
        await prepared[i].finish().catch(async (error: unknown) => {
          // The snapshot stands without an index, but not without a durable old top.
          await shape.freezeRetired();
          options.onNotice?.(`the snapshot has no index: ${toSvdError(error, shape.path).message}`);
        });
      };
      await settleAll([thaw?.(), ...shapes.map(finish)]);
      await giveWay();
      return { pauseSeconds };
    }),
  );
}
