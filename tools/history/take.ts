import { identify } from "../../driver/chain/backing-name.js";
import { Chain } from "../../driver/chain/chain.js";
import { followingBackups } from "../../driver/chain/following.js";
import { LayerPool } from "../../driver/chain/layer-pool.js";
import type { Disk } from "../../driver/disk.js";
import { closing, settleAll } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { hereOrAtServer, type ServedOptions } from "../control/route.js";
import { openChain } from "../open/open.js";
import { freezeNamed, type TakenSnapshot } from "./freeze.js";

export interface TakeSnapshotOptions extends ServedOptions {
  /** Default: the time, such as `20260301T020000Z`. */
  name?: string;
  /** The socket of a QEMU guest agent. The guest's file systems are frozen for the instant, and thawed whatever happens. */
  guestAgent?: string;
}

function snapshotHere(images: (string | Disk)[], options: TakeSnapshotOptions): Promise<TakenSnapshot> {
  const pool = new LayerPool(options.cacheSize);
  const opened: Chain[] = [];
  return closing({ close: () => settleAll(opened.map((chain) => chain.close())) }, async () => {
    const chains: Chain[] = [];
    for (const image of images) {
      const chain = typeof image === "string" ? await openChain(image, { ...options, pool, quietIndex: true }) : image;
      if (!(chain instanceof Chain)) throw new SvdError("UNSUPPORTED", "only an image file can be snapshotted");
      if (chain !== image) opened.push(chain);
      if (chain.readOnly) throw new SvdError("READ_ONLY", "the disk is open read-only", { file: chain.path });
      chains.push(chain);
    }
    return followingBackups(opened, () => freezeNamed(chains, options));
  });
}

/**
 * Freezes the state of `vm.qcow2` as `vm@NAME.qcow2`, and lets the disk go on under its own name. Several disks are
 * frozen at one instant. Each is a path, or a writable disk from `openDisk`. If a server has them, it does the work.
 */
export async function takeSnapshot(
  disks: string | Disk | readonly (string | Disk)[],
  options: TakeSnapshotOptions = {},
): Promise<TakenSnapshot> {
  const images = [disks].flat();
  const paths = images.filter((image) => typeof image === "string");
  if (images.length === 0 || new Set(paths.map((path) => identify(path) ?? path)).size < paths.length) {
    throw new SvdError("INVALID_ARGUMENT", "a snapshot names each disk once");
  }
  if (paths.length < images.length) return snapshotHere(images, options);
  return hereOrAtServer(
    paths,
    options,
    () => snapshotHere(paths, options),
    async (server) => {
      const requests = paths.map((image) => ({ image }));
      const { name, time, disks, pauseSeconds } = await server.takeSnapshot(requests, options);
      return { name, time, disks: disks.map(({ top, frozen }) => ({ image: top, frozen })), pauseSeconds };
    },
  );
}
