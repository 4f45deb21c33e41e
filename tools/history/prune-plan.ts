// Which snapshots a prune removes, and what takes over from each.
import { basename } from "node:path";
import { SvdError } from "../../format/error.js";
import { type Retention, retain, rulesIn } from "../../format/retention.js";
import type { Selection } from "../control/api.js";
import type { Folder, Image, Past } from "./folder.js";
import { isAutomatic, isBackupName, roleOf } from "./names.js";

/** Snapshots that go, each resting on the one before. */
export interface Run {
  going: Past[];
  /** The snapshot or disk that rests on the last. Without one, they need only be deleted. */
  heir: Image | undefined;
}

export interface Plan {
  /** In the order to do them in: upper runs first, while the indexes below them still hold. */
  runs: Run[];
  /** Those that were to go, and why they cannot. */
  held: Map<Past, string>;
}

/** Refuses what does not say clearly which snapshots are meant. */
export function checkSelection(selection: Selection): Retention | undefined {
  const rules = rulesIn(selection);
  if (Boolean(rules) !== Boolean(selection.names?.length) && (rules || !selection.keepNamed)) return rules;
  throw new SvdError("INVALID_ARGUMENT", "it is not clear which snapshots to remove", {
    hint: "Give either their names, or rules such as --keep-last 10.",
  });
}

function unwantedIn(folder: Folder, selection: Selection): Set<Past> {
  const rules = checkSelection(selection);
  // By its name, a prune that was cut short can be run again.
  const named = (name: string): Past =>
    folder.past.find((past) => past.spent && past.name === name) ?? folder.named(name);
  if (!rules) return new Set(selection.names?.map(named));
  const whole = folder.past.filter(({ spent }) => !spent);
  // The latest backup may not have opened its snapshot yet.
  const ofEarlierBackups = new Set(whole.filter(({ name }) => isBackupName(name)).slice(0, -1));
  const subject = whole.filter((past) => !selection.keepNamed || isAutomatic(past.name) || ofEarlierBackups.has(past));
  const kept = retain(subject, rules);
  return new Set(subject.filter((past) => !kept.has(past)));
}

export const restingOn = (clone: Image): string => `${basename(clone.paths[0])} rests on it`;

/** `folder` has read every image. */
export function planPrune(folder: Folder, selection: Selection): Plan {
  for (const [path, { code, message }] of folder.failures) {
    const hint = "It is not known what this snapshot rests on. Mend it, or move it out of the folder.";
    if (roleOf(folder.diskPath, path)) throw new SvdError(code, message, { hint });
  }
  const unwanted = unwantedIn(folder, selection);
  const own = new Set([folder.disk, ...folder.past.map(({ image }) => image)]);
  const children = new Map<Image | undefined, Image[]>();
  for (const image of folder.images) children.set(image.parent, [...(children.get(image.parent) ?? []), image]);

  const runOf = new Map<Image, Run>();
  const plan: Plan = { runs: [], held: new Map() };
  // Children first.
  for (const past of folder.past.toReversed().filter((each) => each.spent || unwanted.has(each))) {
    const staying = (children.get(past.image) ?? []).filter((child) => runOf.get(child)?.heir ?? !runOf.has(child));
    const heirs = staying.map((child) => runOf.get(child)?.heir ?? child);
    const clone = heirs.find((heir) => !own.has(heir));
    const withInternal = [past.image, ...heirs].find(({ header }) => header.snapshotCount > 0);
    if (clone) plan.held.set(past, restingOn(clone));
    else if (heirs.length > 1) plan.held.set(past, "a rollback left two lines of snapshots resting on it");
    else if (withInternal) plan.held.set(past, `${basename(withInternal.paths[0])} has internal snapshots`);
    else {
      const run = runOf.get(staying[0]) ?? { going: [], heir: heirs[0] };
      if (run.going.unshift(past) === 1) plan.runs.push(run);
      runOf.set(past.image, run);
    }
  }
  // What is only deleted goes first, since it may rest on any of the others.
  plan.runs.sort((a, b) => Number(a.heir !== undefined) - Number(b.heir !== undefined));
  return plan;
}
