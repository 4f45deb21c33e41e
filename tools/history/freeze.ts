// Named snapshots of open disks. The top gets a second name, a new top is made on that, and it is renamed over the
// first. So at every instant the disk's name leads to the whole, current disk.
import { lstatSync } from "node:fs";
import type { Chain } from "../../driver/chain/chain.js";
import { lastingPath, nameForTop } from "../../driver/chain/naming.js";
import { type PreparedSnapshot, prepareSnapshot } from "../../driver/chain/new-top.js";
import type { Shape } from "../../driver/chain/shape.js";
import { host } from "../../driver/host/calls.js";
import { shareEventLoop } from "../../driver/host/event-loop.js";
import type { Qcow2Layer } from "../../driver/qcow2/layer.js";
import { recordSnapshot } from "../../driver/qcow2/record.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { inheritedOptions } from "../new-image/header.js";
import { headerFor } from "../new-image/make-image.js";
import { snapshotTogether, type TogetherOptions } from "../snapshot/together.js";
import { realPlace } from "../snapshot/top-note.js";
import { addName, freeName, isTaken, removeName, syncFolderOf } from "./links.js";
import { checkSnapshotName, roleOf, snapshotPath, timeName, waitingPath } from "./names.js";

export interface TakenSnapshot {
  name: string;
  /** ISO 8601, in UTC. */
  time: string;
  /** In the order given. `frozen` is the file that holds the snapshot. */
  disks: { image: string; frozen: string }[];
  /** How long requests were held back. */
  pauseSeconds: number;
}

/** The top of a chain and its real place, unless the disk cannot keep its name. @internal */
export function keeperOfName(chain: Chain): { layer: Qcow2Layer; disk: string } {
  const { top: layer, path } = chain;
  const refuse = (reason: string, hint: string): never => {
    throw new SvdError("UNSUPPORTED", `${reason}, so it cannot keep its name`, { file: path, hint });
  };
  const hint = `Put a qcow2 file on it once, and use that from then on: svd create -f qcow2 -F ${layer.format} -b ${path} NEW`;
  // Whoever had been told that it is raw would show the guest a qcow2 header.
  if (layer.format !== "qcow2") return refuse("this is a raw image", hint);
  if (layer.file.isDevice) refuse("this is a block device", hint);
  const place = lastingPath(chain.state.links);
  if (lstatSync(place).isSymbolicLink()) {
    refuse("its backing file is found only through this link", "Give it an absolute name with svd rebase -u.");
  }
  return { layer, disk: realPlace(place) };
}

async function prepare(chain: Chain, shape: Shape, name: string, time: Date): Promise<PreparedSnapshot> {
  const { layer, disk } = keeperOfName(chain);
  const [frozenPath, firstAt] = [snapshotPath(disk, name), waitingPath(disk, layer.file.descriptor.state.inode)];
  if (isTaken(disk, name))
    throw new SvdError("EXISTS", `a snapshot named '${name}' exists`, {
      file: chain.path,
      hint: "Choose another name, or remove that one with svd prune.",
    });
  const backing = { name: nameForTop(disk, shape.state.links, frozenPath), format: layer.format };
  const header = headerFor(disk, { format: "qcow2", size: chain.size, options: inheritedOptions(layer), backing });
  const beforeFreeze = async (): Promise<void> => {
    layer.file.renamedTo(frozenPath);
    // Without its record, a snapshot's time comes from its name or its file.
    await recordSnapshot(layer, time.getTime()).catch(() => {});
  };

  let prepared: PreparedSnapshot | undefined;
  let swapped = false;
  const abandon = async (): Promise<void> => {
    try {
      if (swapped) host.rename(frozenPath, disk);
      else removeName(frozenPath);
    } finally {
      await prepared?.abandon();
    }
    await syncFolderOf(disk);
  };
  await shareEventLoop();
  addName(disk, frozenPath);
  try {
    removeName(firstAt);
    // This flushes the folder, and so the second name.
    prepared = await prepareSnapshot(chain, shape, header, { path: chain.path, firstAt, frozenPath, beforeFreeze });
    await shareEventLoop();
    host.rename(firstAt, disk);
    swapped = true;
    prepared.staged.state.links.at(-1)?.layer.file?.renamedTo(disk);
    await syncFolderOf(disk);
    return { ...prepared, abandon };
  } catch (error) {
    await abandon().catch(() => {});
    throw toSvdError(error, chain.path);
  }
}

/** Of writable chains, at one instant. @internal */
export async function freezeNamed(
  chains: readonly Chain[],
  options: Omit<TogetherOptions, "prepare"> & { name?: string },
): Promise<TakenSnapshot> {
  let taken: Omit<TakenSnapshot, "pauseSeconds"> | undefined;
  // Only once this snapshot holds the chain is it known which names are free.
  const choose = (): NonNullable<typeof taken> => {
    const [time, disks] = [new Date(), chains.map((chain) => keeperOfName(chain).disk)];
    const newest = chains.flatMap(({ state }, i) => roleOf(disks[i], state.links.at(-2)?.path ?? "")?.name ?? []);
    const name = options.name ?? freeName(disks, timeName(time), newest);
    for (const disk of disks) checkSnapshotName(disk, name);
    return {
      name,
      time: time.toISOString(),
      disks: disks.map((image) => ({ image, frozen: snapshotPath(image, name) })),
    };
  };
  const { pauseSeconds } = await snapshotTogether(chains, {
    ...options,
    prepare(chain, shape) {
      taken ??= choose();
      return prepare(chain, shape, taken.name, new Date(taken.time));
    },
  });
  return { ...(taken ?? choose()), pauseSeconds };
}
