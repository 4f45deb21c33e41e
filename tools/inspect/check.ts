import { Chain } from "../../driver/chain/chain.js";
import { type Examination, examine } from "../../driver/check/examine.js";
import { type IndexVerdict, verifyIndex } from "../../driver/check/index-check.js";
import { readTrimmed } from "../../driver/check/long-snapshots.js";
import { repair } from "../../driver/check/repair.js";
import { closing } from "../../driver/job.js";
import { writeSnapshotTable } from "../../driver/qcow2/internal-snapshots.js";
import type { Qcow2Layer } from "../../driver/qcow2/layer.js";
import { readSnapshotTable } from "../../driver/qcow2/snapshot-table.js";
import { SvdError } from "../../format/error.js";
import { MAX_INTERNAL_SNAPSHOTS } from "../../format/qcow2/geometry.js";
import { type Header, INCOMPATIBLE } from "../../format/qcow2/header.js";
import { editQcow2, openBareLayer } from "../open/edit-qcow2.js";
import { openChain, recoverImage, type SourceOptions } from "../open/open.js";
import { tellIfSuperseded } from "../snapshot/frozen.js";

export interface CheckOptions extends SourceOptions {
  /** `leaks` frees unused clusters; `all` also mends refcounts and flags. Both renew an index that is stale or wrong. */
  repair?: "leaks" | "all";
  /** Receives a line for each fault found or repaired, up to 10,000 of each. */
  onFinding?: (line: string) => void;
}

/** The keys are those of `qemu-img check --output=json`, and `svd`. Optional counts are left out when they are 0. */
export interface CheckResult {
  filename: string;
  format: "qcow2";
  "check-errors": number;
  corruptions?: number;
  leaks?: number;
  "corruptions-fixed"?: number;
  "leaks-fixed"?: number;
  "image-end-offset": number;
  "total-clusters"?: number;
  "allocated-clusters"?: number;
  "fragmented-clusters"?: number;
  "compressed-clusters"?: number;
  /** Reads pass over a `stale` index. They would believe a `wrong` one, which counts as a corruption. */
  svd: { index: "valid" | "stale" | "wrong" | "none" };
}

/** The refusal of a disk that has nothing to check. @internal */
export class Uncheckable extends SvdError {}

interface Outcome {
  after: Examination;
  index: IndexVerdict;
  totalClusters: number;
  isDirty: boolean;
  headerChanged: boolean;
  leaksFixed: number;
  corruptionsFixed: number;
}

/** Aligned, and past the end of any file. */
const NOWHERE = 2 ** 52;

/** An image with too many snapshots does not open. Their table is left as it is, and the header counts fewer. */
async function dropLastSnapshots(path: string, { onFinding }: CheckOptions): Promise<void> {
  const fewer = (header: Header): Header => ({ ...header, snapshotCount: MAX_INTERNAL_SNAPSHOTS });
  await closing(await openBareLayer(path, "write", fewer), async (layer) => {
    // A count that is merely damaged fails here.
    await readTrimmed(layer);
    await layer.updateHeader(fewer);
    onFinding?.(`Discarding the snapshots after the first ${MAX_INTERNAL_SNAPSHOTS}`);
  });
}

/** The chain; or its top alone, if only the place of its refcount table keeps that from opening. */
async function openSubject(path: string, options: CheckOptions): Promise<Chain | Qcow2Layer> {
  try {
    return await openChain(path, { ...options, readOnly: true, quietIndex: true, mayBeFrozen: true });
  } catch (error) {
    if (!(error instanceof SvdError && error.code === "CORRUPT" && error.file === path)) throw error;
    if (options.repair === "all" && /claims \d+ internal snapshots$/.test(error.message)) {
      await dropLastSnapshots(path, options);
      return openSubject(path, options);
    }
    if (!error.message.includes("refcount table")) throw error;
    const lost = { refcountTableOffset: NOWHERE, refcountTableClusters: 1 };
    return openBareLayer(path, options.forceShare ? "unlocked" : "read", (header) => ({ ...header, ...lost }));
  }
}

async function checkOnce(path: string, options: CheckOptions): Promise<Outcome> {
  return closing(await openSubject(path, options), async (subject) => {
    const layer = subject instanceof Chain ? subject.top : subject;
    if (layer.format !== "qcow2")
      throw new Uncheckable(
        "UNSUPPORTED",
        layer.format === "raw" ? "a raw image has nothing to check" : "only qcow2 can be checked",
        { file: path },
      );
    const index: IndexVerdict =
      subject instanceof Chain ? await verifyIndex(subject.state.stack, options) : { state: "none" };
    const { header } = layer;
    if (options.repair) layer.file.allowWriting();
    const result = options.repair
      ? await repair(layer, options.repair, options)
      : { after: await examine(layer, options), leaksFixed: 0, corruptionsFixed: 0 };
    const totalClusters = Math.ceil(layer.size / layer.geometry.clusterSize);
    return {
      ...result,
      index,
      totalClusters,
      headerChanged: layer.header !== header,
      isDirty: Boolean(layer.header.incompatible & INCOMPATIBLE.dirty),
    };
  });
}

/** Does the repairs that need a writer, and so sound refcounts, and checks again. */
async function finishRepair(path: string, outcome: Outcome, options: CheckOptions): Promise<Outcome> {
  const { findings, tally } = outcome.after;
  const { state } = outcome.index;
  const incomplete = options.repair === "all" ? tally.incompleteSnapshots : 0;
  const changed = outcome.headerChanged || outcome.leaksFixed + outcome.corruptionsFixed > 0;
  if (!changed && incomplete === 0 && state !== "stale" && state !== "wrong") return outcome;
  const isSound = findings.failures + findings.corruptions === incomplete;
  if (isSound) {
    await editQcow2(path, "index", { ...options, mayBeFrozen: true }, async (writer, chain) => {
      if (incomplete > 0) await writeSnapshotTable(writer, (await readSnapshotTable(writer.layer)).snapshots);
      if (state === "wrong") await chain.reindex({ ...options, fromTables: true });
    }).catch((error: unknown) => {
      // The image itself has been repaired. Damage further down only keeps it from having an index.
      if (!(error instanceof SvdError && error.code === "CORRUPT" && error.file !== path)) throw error;
      options.onNotice?.(error.message);
    });
  }
  const again = await checkOnce(path, { ...options, repair: undefined, onFinding: undefined });
  const indexFixed = state === "wrong" && again.index.state !== "wrong" ? 1 : 0;
  const corruptionsFixed = outcome.corruptionsFixed + indexFixed + (isSound ? incomplete : 0);
  return { ...again, leaksFixed: outcome.leaksFixed, corruptionsFixed };
}

/** Checks the tables and refcounts of a chain's top, and its index against the layers below. */
export async function check(path: string, options: CheckOptions = {}): Promise<CheckResult> {
  if (options.repair !== undefined && options.repair !== "leaks" && options.repair !== "all") {
    throw new SvdError("INVALID_ARGUMENT", `repair must be leaks or all, not '${options.repair}'`);
  }
  if (options.repair && options.forceShare) {
    throw new SvdError("INVALID_ARGUMENT", "an image that is shared by force cannot be repaired", { file: path });
  }
  await tellIfSuperseded(path, options.onNotice);
  if (options.repair) await recoverImage(path, options);
  const first = await checkOnce(path, options);
  const outcome = options.repair ? await finishRepair(path, first, options) : first;
  const { after, index } = outcome;
  const { findings, tally } = after;
  if (index.state === "wrong") options.onFinding?.(`ERROR the index is wrong: ${index.reason}`);
  if (index.state === "stale")
    options.onNotice?.(`${path}: the index is stale, which costs only time: ${index.reason}`);
  if (outcome.isDirty && findings.corruptions > 0) {
    options.onNotice?.(`${path}: the dirty bit is set, so refcounts are expected to be out of date`);
  }
  const counts = {
    corruptions: findings.corruptions + (index.state === "wrong" ? 1 : 0),
    leaks: findings.leaks,
    "corruptions-fixed": outcome.corruptionsFixed,
    "leaks-fixed": outcome.leaksFixed,
    "total-clusters": outcome.totalClusters,
    "allocated-clusters": tally.clusters.allocated,
    "fragmented-clusters": tally.clusters.fragmented,
    "compressed-clusters": tally.clusters.compressed,
  };
  return {
    filename: path,
    format: "qcow2",
    "check-errors": findings.failures,
    "image-end-offset": after.refcounts.imageEnd,
    ...Object.fromEntries(Object.entries(counts).filter(([, count]) => count > 0)),
    svd: { index: index.state },
  };
}
