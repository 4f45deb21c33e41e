// Makes one repository a mirror of another, object for object, so it needs no key. It adds before it deletes: whenever
// the copy stops, all that the mirror lists is whole, and it lists the versions that it had or those of the source.
import { inParallel, type JobOptions, throwIfCancelled } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { CONFIG_KEYS, type Config, encodeConfig } from "../config.js";
import { isMissing } from "../damage.js";
import type { PlanStep } from "../plan.js";
import { openRepository, type Repository, type RepositoryOptions, readConfig } from "../repository.js";
import { openStore } from "../store/open.js";
import { listAll, objectName, type Store } from "../store/store.js";
import { checkWhole } from "../whole-object.js";
import { type CopyPlan, listVersionKeys, type Objects, planCopy, versionsAmong } from "./copy-plan.js";

const OBJECTS_AT_ONCE = 8;
const MOST_PASSES = 10;
const DAMAGE_HINT = "Nothing has been deleted for it. svd repo verify tells which of the two is damaged.";

/** `key` is optional. With it, an encrypted object that is cut short is refused, like any other. */
export interface CopyOptions extends JobOptions, RepositoryOptions {
  /** Also remove from the target what the source no longer has. */
  delete?: boolean;
  /** Change nothing, only tell. */
  dryRun?: boolean;
}

export interface CopyResult {
  copiedObjects: number;
  copiedBytes: number;
  deletedObjects: number;
  /** After a dry run: the steps, in order. */
  plan?: PlanStep[];
}

/** The target's config, unless it is empty. */
async function checkTarget(config: Config, target: Store): Promise<Config | undefined> {
  const existing = await readConfig(target).catch((error) => (isMissing(error) ? undefined : Promise.reject(error)));
  const details = { file: target.location, hint: "Copy into a new folder or prefix, without svd repo init." };
  if (existing && existing.id !== config.id) throw new SvdError("CONFLICT", "this is another repository", details);
  if (!existing) {
    for await (const { key } of target.list("")) throw new SvdError("EXISTS", `not empty (it holds ${key})`, details);
  }
  return existing;
}

const totalOf = (stages: Objects[]): number =>
  stages.reduce((sum, stage) => [...stage.values()].reduce((a, b) => a + b, sum), 0);

class Copier {
  readonly result: CopyResult = { copiedObjects: 0, copiedBytes: 0, deletedObjects: 0 };
  readonly steps: PlanStep[] = [];
  #totalBytes = 0;

  constructor(
    private readonly source: Store,
    private readonly target: Store,
    private readonly unlocked: Repository | undefined,
    private readonly options: CopyOptions,
  ) {}

  async copyConfig(config: Config, existing: Config | undefined): Promise<void> {
    const { dryRun, onNotice } = this.options;
    const keyChanged = existing && (config.encryption?.serial ?? 0) > (existing.encryption?.serial ?? 0);
    // A config that no key opens would take the whole mirror with it.
    const adopts = keyChanged && (this.unlocked || this.options.delete);
    if (keyChanged && !adopts)
      onNotice?.("the mirror keeps the former key; give the new key, or --delete, to change it");
    const content = encodeConfig(adopts ? config : (existing ?? config));
    const listed = await listAll(this.target, CONFIG_KEYS[0]);
    for (const key of existing ? CONFIG_KEYS.toReversed() : CONFIG_KEYS) {
      if (!adopts && listed.some((object) => object.key === key && object.sizeBytes >= content.length)) continue;
      if (dryRun) this.steps.push({ action: "copy", key, sizeBytes: content.length });
      else await this.target.put(key, content);
    }
  }

  /** False if the source has lost something since the plan was made, so that it takes another. */
  async carryOut(plan: CopyPlan): Promise<boolean> {
    this.#totalBytes = this.result.copiedBytes + totalOf([...plan.additions, plan.manifests, ...plan.editions]);
    if (!(await this.#copy([...plan.additions, plan.manifests]))) return false;
    if (plan.cutShort.length > 0) {
      const file = objectName(this.source, plan.cutShort[0]);
      throw new SvdError("CORRUPT", "the object is shorter than its copy in the mirror", { file, hint: DAMAGE_HINT });
    }
    const remaining = await listVersionKeys(this.source);
    if (![...plan.versions].every((version) => remaining.has(version))) return false;
    if (!this.options.delete) return plan.forgotten.size > 0 || this.#copy(plan.editions);
    await this.#delete(plan.forgotten);
    if (!(await this.#copy(plan.editions))) return false;
    await this.#delete(plan.leftovers);
    return true;
  }

  /** False if some of it had gone from the source. */
  async #copy(stages: Objects[]): Promise<boolean> {
    const { signal, onProgress, dryRun } = this.options;
    let whole = true;
    for (const stage of stages) {
      await inParallel(whole ? stage : [], OBJECTS_AT_ONCE, async ([key, sizeBytes]) => {
        if (dryRun) this.steps.push({ action: "copy", key, sizeBytes });
        else {
          const data = await this.source.get(key, { signal }).catch((error) => {
            if (!isMissing(error)) throw error;
          });
          whole &&= data !== undefined;
          if (!data) return;
          await checkWhole(this.source, key, data, this.unlocked);
          await this.target.put(key, data);
        }
        this.result.copiedObjects++;
        this.result.copiedBytes += sizeBytes;
        onProgress?.({ done: this.result.copiedBytes, total: this.#totalBytes });
      });
    }
    return whole;
  }

  #delete(objects: Objects): Promise<void> {
    return inParallel(objects, OBJECTS_AT_ONCE, async ([key, sizeBytes]) => {
      throwIfCancelled(this.options.signal);
      if (this.options.dryRun) this.steps.push({ action: "delete", key, sizeBytes });
      else await this.target.delete(key);
      this.result.deletedObjects++;
    });
  }
}

/** A script may well give one key to every command, whether it is this repository's or not. */
async function tryToUnlock(
  store: Store,
  { encryption }: Config,
  { key }: CopyOptions,
): Promise<Repository | undefined> {
  return openRepository(store, { key: encryption ? key : undefined }).catch((error: SvdError) =>
    error.code === "WRONG_KEY" ? undefined : Promise.reject(error),
  );
}

async function mirror(source: Store, target: Store, options: CopyOptions): Promise<CopyResult> {
  const config = await readConfig(source);
  const existing = await checkTarget(config, target);
  let plan = await planCopy(source, target);
  // They cannot simply stay: the source's compacted containers would take the place of those they need.
  if (plan.forgotten.size > 0 && !options.delete) {
    const count = versionsAmong(plan.forgotten).size;
    throw new SvdError("CONFLICT", `holds backups or images that ${source.location} does not (${count})`, {
      file: target.location,
      hint: "If they were forgotten there, --delete removes them here too.",
    });
  }
  const copier = new Copier(source, target, await tryToUnlock(source, config, options), options);
  await copier.copyConfig(config, existing);
  for (let pass = 1; pass <= MOST_PASSES; pass++) {
    const done = await copier.carryOut(plan);
    if (options.dryRun) return { ...copier.result, plan: copier.steps };
    if (done) return copier.result;
    plan = await planCopy(source, target);
  }
  throw new SvdError("CONFLICT", "objects keep disappearing while they are copied", {
    file: source.location,
    hint: "Copy again when svd repo gc has finished.",
  });
}

/** Run again, it copies only what is new. Stores that are passed in stay open. */
export async function copyRepository(
  source: string | Store,
  target: string | Store,
  options: CopyOptions = {},
): Promise<CopyResult> {
  const opened: Store[] = [];
  const open = async (given: string | Store): Promise<Store> => {
    if (typeof given !== "string") return given;
    opened.push(await openStore(given));
    return opened[opened.length - 1];
  };
  try {
    return await mirror(await open(source), await open(target), options);
  } finally {
    for (const store of opened) await store.close();
  }
}
