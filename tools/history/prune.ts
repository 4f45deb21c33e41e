import { identify } from "../../driver/chain/backing-name.js";
import type { Chain } from "../../driver/chain/chain.js";
import type { Disk } from "../../driver/disk.js";
import { HostFile } from "../../driver/host/file.js";
import { closing, type Progress, throwIfCancelled } from "../../driver/job.js";
import { ChainEdit } from "../../driver/reshape/chain-edit.js";
import { pullUp } from "../../driver/reshape/pull-up.js";
import { SvdError } from "../../format/error.js";
import type { PruneResult, Selection } from "../control/api.js";
import { hereOrAtServer, type ServedOptions } from "../control/route.js";
import { backingAt, type ChainJob, type ChainJobOptions, withChainJob } from "../merge/chain-job.js";
import { openChain } from "../open/open.js";
import { refuseSuperseded } from "../snapshot/frozen.js";
import { absorb, canAbsorb } from "./absorb.js";
import { Folder, type Image, type Past } from "./folder.js";
import { freeingLater, removeName, syncFolderOf } from "./links.js";
import { roleOf } from "./names.js";
import { checkSelection, type Plan, planPrune, type Run, restingOn } from "./prune-plan.js";

/** The folder is looked at again before a snapshot goes, but not for each of thousands. */
const FRESH_MS = 200;

export interface PruneOptions extends Selection, ServedOptions, ChainJobOptions {}

/** Keeps a snapshot that was to go. */
class Held extends Error {}

async function plan(image: string, options: PruneOptions): Promise<{ folder: Folder; plan: Plan }> {
  const folder = await Folder.read(image, options, true);
  const planned = planPrune(folder, options);
  for (const { message } of folder.failures.values())
    options.onNotice?.(`${message}, so it is not known to be a clone`);
  for (const [{ name, spent }, reason] of options.names?.length ? planned.held : []) {
    if (!spent) throw new SvdError("CONFLICT", `the snapshot '${name}' cannot be removed: ${reason}`, { file: image });
  }
  return { folder, plan: planned };
}

function resultOf({ past }: Folder, { runs, held }: Plan, { names = [] }: Selection): PruneResult {
  const removed = new Set(runs.flatMap(({ going }) => going).filter((each) => !held.has(each)));
  const snapshots = past.filter(({ spent, name }) => !spent || names.includes(name));
  return {
    removed: snapshots.filter((each) => removed.has(each)).map(({ name }) => name),
    kept: snapshots.filter((each) => !removed.has(each) && !each.spent).map(({ name }) => name),
    held: snapshots.flatMap((each) => (held.has(each) ? { name: each.name, reason: String(held.get(each)) } : [])),
  };
}

const positionIn = (chain: Chain, { image }: Past): number =>
  chain.state.links.findIndex(({ layer }) => layer.file?.descriptor.state.id === image.id);

class Pruner {
  readonly #main: ChainJob;
  readonly #folder: Folder;
  readonly #options: PruneOptions;
  readonly #gone = new Set<Past>();
  #lookedAt = performance.now();

  constructor(main: ChainJob, folder: Folder, options: PruneOptions) {
    this.#main = main;
    this.#folder = folder;
    this.#options = options;
  }

  /** Adds to `held` what turns out to be in use. */
  async carryOut({ runs, held }: Plan): Promise<void> {
    const { chain, job, sweep } = this.#main;
    const total = runs.length * chain.size;
    for (const [i, run] of runs.entries()) {
      const onProgress = ({ done }: Pick<Progress, "done">): void =>
        sweep.onProgress?.({ done: i * chain.size + Math.min(done, chain.size), total });
      onProgress({ done: 0 });
      await this.#remove(run, onProgress).catch((error: unknown) => {
        const inUse = error instanceof SvdError && error.code === "LOCKED";
        if (!inUse && !(error instanceof Held)) throw error;
        for (const past of run.going) if (!this.#gone.has(past)) held.set(past, error.message);
      });
    }
    // Without a guest, the index has been left for now.
    if (!sweep.live && runs.some(({ heir }) => heir)) await ChainEdit.run(chain, job, async () => {}, "top");
    sweep.onProgress?.({ done: total, total });
  }

  async #remove(run: Run, onProgress: (progress: Progress) => void): Promise<void> {
    const { going, heir } = run;
    const { sweep } = this.#main;
    throwIfCancelled(sweep.signal);
    if (!heir) return this.#delete(going, heir);
    if (positionIn(this.#main.chain, going[going.length - 1]) >= 0) {
      return this.#merge({ ...this.#main, sweep: { ...sweep, onProgress } }, run);
    }
    // A line that a rollback left behind is a chain of its own.
    const path = this.#folder.past.find(({ image }) => image === heir)?.path ?? heir.paths[0];
    const opening = { ...this.#options, format: "qcow2", pool: this.#main.chain.pool, mayBeFrozen: true } as const;
    await closing(await openChain(path, { ...opening, quietIndex: true }), (chain) =>
      chain.runJob("prune", sweep.signal, (job) => this.#merge({ chain, job, sweep: { ...sweep, onProgress } }, run)),
    );
  }

  /** Where a run begins, and whether its lowest layer is to take in those above it, being the larger. */
  #measure(chain: Chain, going: readonly Past[]): { first: number; absorbs: boolean } {
    const first = positionIn(chain, going[0]);
    const [lowest, ...above] = chain.state.links.slice(first, first + going.length + 1);
    const ids = [lowest, ...above].map((link) => link?.layer.file?.descriptor.state.id);
    if (above.length < going.length || going.some(({ image }, i) => ids[i] !== image.id)) {
      throw new SvdError("CONFLICT", "the snapshots have changed meanwhile", { file: chain.path });
    }
    const [ownBytes, ...others] = [lowest, ...above].map(({ layer }) => layer.file?.allocatedBytes() ?? 0);
    const isLarger = ownBytes > others.reduce((sum, bytes) => sum + bytes, 0);
    return { first, absorbs: isLarger && canAbsorb(this.#folder.diskPath, going[0], lowest, above[above.length - 1]) };
  }

  async #merge({ chain, job, sweep }: ChainJob, { going, heir }: Run): Promise<void> {
    // In a step, since a snapshot that is half taken gives the top a second name.
    const { first, absorbs } = await job.step(async () => this.#measure(chain, going));
    const reindex = sweep.live && chain === this.#main.chain ? "top" : "none";
    const pulled = absorbs ? going.slice(1) : going;
    const child = first + going.length;
    if (pulled.length > 0) {
      const pull = (edit: ChainEdit): Promise<void> =>
        pullUp(edit, child, backingAt(edit.links, child, child - pulled.length - 1), sweep);
      await this.#checkUnused(pulled, heir);
      await ChainEdit.run(chain, job, pull, reindex);
      await this.#delete(pulled, heir);
    }
    if (!absorbs) return;
    const [past] = going;
    const names = {
      disk: this.#folder.diskPath,
      past,
      childTime: this.#folder.past.find(({ image }) => image === heir)?.time,
    };
    await this.#checkUnused([past], heir);
    const run = (): Promise<void> => ChainEdit.run(chain, job, (edit) => absorb(edit, first, names, sweep), reindex);
    await freeingLater(chain.state.links[first + 1].path, run).finally(() => {
      if (identify(past.path) !== past.image.id) this.#noteGone(past);
    });
    // Its name now leads to another file.
    if (heir) this.#folder.forget(heir);
  }

  /** From the top down, so that whatever a crash leaves still opens. */
  async #delete(going: readonly Past[], heir: Image | undefined): Promise<void> {
    const { diskPath } = this.#folder;
    for (const past of going.toReversed()) {
      throwIfCancelled(this.#main.sweep.signal);
      await this.#checkUnused([past], heir);
      await freeingLater(past.path, async () => {
        const lock = new HostFile(past.path, "write");
        try {
          for (const path of past.image.paths) {
            if (roleOf(diskPath, path)?.name === past.name && identify(path) === past.image.id) removeName(path);
          }
        } finally {
          lock.close();
        }
        this.#noteGone(past);
      });
      await syncFolderOf(diskPath);
    }
  }

  #noteGone(past: Past): void {
    this.#gone.add(past);
    this.#folder.forget(past.image);
  }

  /** A clone may have been made since the plan, and a snapshot that was to go first may have stayed. */
  async #checkUnused(going: readonly Past[], heir: Image | undefined): Promise<void> {
    if (performance.now() - this.#lookedAt > FRESH_MS) {
      await this.#folder.readNew();
      this.#lookedAt = performance.now();
    }
    const images = new Set<Image | undefined>(going.map(({ image }) => image));
    const other = this.#folder.images.find((image) => images.has(image.parent) && !images.has(image) && image !== heir);
    if (other) throw new Held(restingOn(other));
  }
}

/**
 * Removes snapshots, by name or by rules. Every one that stays reads as before, and so does each clone in the folder.
 * `image` is a path, or a writable disk from `openDisk`. If a server has the disk, it does the work.
 */
export async function prune(image: string | Disk, options: PruneOptions): Promise<PruneResult> {
  const rules = checkSelection(options);
  if (typeof image === "string" && options.dryRun) {
    await refuseSuperseded(image);
    const planned = await plan(image, options);
    return resultOf(planned.folder, planned.plan, options);
  }
  const here = (): Promise<PruneResult> =>
    withChainJob("prune", image, options, async (main) => {
      // In a step, so that no snapshot is half taken.
      const { folder, plan: planned } = await main.job.step(() => plan(main.chain.path, options));
      if (!options.dryRun) await new Pruner(main, folder, options).carryOut(planned);
      return resultOf(folder, planned, options);
    });
  if (typeof image !== "string") return here();
  return hereOrAtServer([image], options, here, async (server) => {
    const { names, keepNamed, speed } = options;
    const { result } = await server.runJob({ type: "prune", image, names, keepNamed, speed, ...rules }, options);
    return result as PruneResult;
  });
}
