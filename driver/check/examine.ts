// Checks one qcow2 file, and changes nothing.
import { TABLE_ENTRY_BYTES } from "../../format/qcow2/geometry.js";
import { type JobOptions, throwIfCancelled } from "../job.js";
import { type Flag, l1Flags, l2Flags } from "../qcow2/copied-flags.js";
import type { Qcow2Layer } from "../qcow2/layer.js";
import { placeOfL1 } from "../qcow2/snapshot-table.js";
import { type CheckJob, Findings, hex } from "./findings.js";
import { ReferenceTally } from "./reference-tally.js";
import { StoredRefcounts } from "./stored-refcounts.js";
import { TableReader } from "./table-reader.js";

export interface Examination {
  findings: Findings;
  tally: ReferenceTally;
  refcounts: StoredRefcounts;
  /** How many of the corruptions are in the refcounts and their structures. */
  refcountErrors: number;
}

export interface WrongFlags {
  hostOffset: number;
  bytes: Buffer;
  wrong: Iterable<Flag & { describe(): string }>;
}

/** The active tables, each with those of its copied flags that disagree with the stored refcounts. */
export async function* wrongFlags(
  layer: Qcow2Layer,
  { tally, refcounts }: Examination,
  { signal }: JobOptions,
): AsyncGenerator<WrongFlags> {
  const { geometry, header, file } = layer;
  const reader = new TableReader(file);
  const l2Tables = [...tally.l2Tables].filter(([, { active }]) => active).sort(([a], [b]) => a - b);
  const l1 = placeOfL1(header);
  function* wrongIn(table: Buffer, isL1: boolean): WrongFlags["wrong"] {
    for (const { at, cluster, copied } of (isL1 ? l1Flags : l2Flags)(geometry, table)) {
      const refcount = !isL1 && geometry.hasDataFile ? 1 : refcounts.get(cluster);
      if (copied === (refcount === 1)) continue;
      const describe = (): string => {
        const what = isL1 ? `L2 cluster: l1_index=${at / TABLE_ENTRY_BYTES} l1_entry` : "data cluster: l2_entry";
        return `OFLAG_COPIED ${what}=${hex(table.readBigUInt64BE(at))} refcount=${refcount}`;
      };
      yield { at, cluster, copied, describe };
    }
  }
  for (const place of [l1, ...l2Tables.map(([hostOffset]) => ({ hostOffset, sizeBytes: geometry.clusterSize }))]) {
    throwIfCancelled(signal);
    const bytes = await reader.read(place.hostOffset, place.sizeBytes);
    if (!bytes) continue;
    yield { hostOffset: place.hostOffset, bytes, wrong: wrongIn(bytes, place === l1) };
  }
}

/** All but the copied flags. */
export async function examineRefcounts(layer: Qcow2Layer, job: CheckJob): Promise<Examination> {
  const findings = new Findings(job.onFinding);
  const tally = await ReferenceTally.take(layer, findings, job);
  const tableErrors = findings.corruptions;
  const refcounts = await StoredRefcounts.compare(layer, tally, findings, job);
  const refcountErrors = findings.corruptions - tableErrors;
  for (const { start, end } of tally.metadata.runs()) {
    for (let cluster = start; cluster < end; cluster++) {
      // With too low a refcount, it has been reported already.
      if (tally.isOverlaid(cluster) && refcounts.get(cluster) >= tally.references.get(cluster)) {
        findings.corruption(`cluster ${cluster} holds a table, and something else as well`);
      }
    }
  }
  return { findings, tally, refcounts, refcountErrors };
}

export async function examine(layer: Qcow2Layer, job: CheckJob = {}): Promise<Examination> {
  const examination = await examineRefcounts(layer, job);
  const { findings, tally } = examination;
  for await (const { wrong } of wrongFlags(layer, examination, job)) {
    for (const { describe } of wrong) findings.corruption(describe);
  }
  const incomplete = tally.incompleteSnapshots;
  if (incomplete > 0) findings.corruption(`${incomplete} entries of the snapshot table are incomplete`, incomplete);
  return examination;
}
