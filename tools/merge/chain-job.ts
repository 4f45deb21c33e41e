// What commit, stream and drop share: how they reach a chain, and how they name its layers.
import { backingPath, identify } from "../../driver/chain/backing-name.js";
import { Chain } from "../../driver/chain/chain.js";
import { followingBackups } from "../../driver/chain/following.js";
import type { Job } from "../../driver/chain/maintenance.js";
import { nameAcross } from "../../driver/chain/naming.js";
import { fileIdOf, type Link } from "../../driver/chain/open-links.js";
import type { Shape } from "../../driver/chain/shape.js";
import type { Disk } from "../../driver/disk.js";
import { inBriefTurns } from "../../driver/host/event-loop.js";
import { closing, type JobOptions } from "../../driver/job.js";
import { type Backing, ChainEdit } from "../../driver/reshape/chain-edit.js";
import { pullUp } from "../../driver/reshape/pull-up.js";
import type { SweepOptions } from "../../driver/reshape/sweep.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { type InPlaceOptions, openChain } from "../open/open.js";

export interface ChainJobOptions extends InPlaceOptions {
  /** The most bytes to copy in a second. Default, and 0: no limit. */
  speed?: number;
}

/** What a job is given. @internal */
export interface ChainJob {
  chain: Chain;
  job: Job<Shape>;
  sweep: SweepOptions;
}

/** Runs `work` on a chain that it opens, or on one that is in use. @internal */
export async function withChainJob<T>(
  name: string,
  image: string | Disk,
  options: ChainJobOptions,
  work: (job: ChainJob) => Promise<T>,
): Promise<T> {
  const { speed, onProgress } = options;
  if (speed !== undefined && !(speed >= 0)) throw new SvdError("INVALID_ARGUMENT", `invalid speed ${speed}`);
  const run = (chain: Chain, live: boolean): Promise<T> =>
    chain.runJob(name, options.signal, async (job) => {
      const begin = (): Promise<T> => work({ chain, job, sweep: { signal: job.signal, speed, onProgress, live } });
      try {
        return await (live ? inBriefTurns(begin) : begin());
      } catch (error) {
        throw toSvdError(error, chain.path);
      }
    });
  if (typeof image === "string") {
    return closing(await openChain(image, { ...options, readOnly: false }), (chain) =>
      followingBackups([chain], () => run(chain, false)),
    );
  }
  if (!(image instanceof Chain)) throw new SvdError("UNSUPPORTED", `${name} needs an image file`);
  if (image.readOnly) throw new SvdError("READ_ONLY", "the disk is open read-only", { file: image.path });
  return run(image, true);
}

/** A job of one step. `plan` checks the request against the layers, and returns the work. @internal */
export function runChainJob(
  name: string,
  image: string | Disk,
  options: ChainJobOptions,
  plan: (links: readonly Link[], job: SweepOptions) => (edit: ChainEdit) => Promise<void>,
): Promise<void> {
  return withChainJob(name, image, options, ({ chain, job, sweep }) => {
    let work: ReturnType<typeof plan> | undefined;
    return ChainEdit.run(chain, job, (edit) => {
      work ??= plan(edit.links, sweep);
      return work(edit);
    });
  });
}

/**
 * The position of a layer named by a path from the working directory or, as in QEMU, from its child's folder.
 * @internal
 */
export function findLayer(links: readonly Link[], name: string): number {
  const top = links[links.length - 1].path;
  const asPath = identify(name);
  const ids = new Map<string, string | undefined>();
  const matches = [...links.keys()].filter((position) => {
    const id = fileIdOf(links[position]);
    if (id === undefined) return links[position].path === name;
    if (id === asPath) return true;
    if (position === links.length - 1) return false;
    const fromChild = backingPath(links[position + 1].path, name);
    if (!ids.has(fromChild)) ids.set(fromChild, identify(fromChild));
    return id === ids.get(fromChild);
  });
  if (matches.length === 1) return matches[0];
  if (matches.length === 0) throw new SvdError("NOT_FOUND", `${name} is not in the backing chain`, { file: top });
  const meanings = matches.map((position) => links[position].path).join(" or ");
  throw new SvdError("INVALID_ARGUMENT", `${name} could be ${meanings}`, { file: top, hint: "Give an absolute path." });
}

/** As `findLayer`, for one that must lie below `position`. @internal */
export function findLayerBelow(links: readonly Link[], position: number, name: string): number {
  const found = findLayer(links, name);
  if (found < position) return found;
  throw new SvdError("INVALID_ARGUMENT", `${name} is not below this image`, { file: links[position].path });
}

const SNAPSHOTS_AT_RISK = "its internal snapshots read through the backing file";

function hasInternalSnapshots({ layer }: Link): boolean {
  return layer.format === "qcow2" && layer.header.snapshotCount > 0;
}

/** For qemu-img's commands, which go ahead regardless. @internal */
export function warnOfInternalSnapshots(link: Link, { onNotice }: JobOptions): void {
  if (hasInternalSnapshots(link)) onNotice?.(`${link.path}: ${SNAPSHOTS_AT_RISK}, and may now read differently`);
}

/** Takes the layers between `child` and `base` out of the chain by copying upward. A `base` of -1 is none. @internal */
export function planPullUp(
  links: readonly Link[],
  child: number,
  base: number,
  job: SweepOptions,
): (edit: ChainEdit) => Promise<void> {
  if (base === child - 1) return async () => {};
  if (hasInternalSnapshots(links[child])) {
    throw new SvdError("UNSUPPORTED", `${SNAPSHOTS_AT_RISK}, and would lose data`, {
      file: links[child].path,
      hint: "Delete them first with svd snapshot -d, or use svd rebase if you no longer need them.",
    });
  }
  return (edit) => pullUp(edit, child, backingAt(edit.links, child, base), job);
}

/**
 * How the layer at `child` is to name the one at `base`; -1 is none. The name is relative if all between were.
 * @internal
 */
export function backingAt(links: readonly Link[], child: number, base: number): Backing {
  if (base < 0) return { links: [], name: undefined, format: undefined };
  return { ...nameAcross(links, child, base), format: links[base].layer.format };
}
