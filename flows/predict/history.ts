// What earlier runs of a flow have shown. docs/flows.md is the specification. Nothing here fails a run.
import { createHash } from "node:crypto";
import { readFileSync, realpathSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { makeFolders } from "../../driver/host/folders.js";
import { PendingFile } from "../../driver/host/pending-file.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { decodeText } from "../../format/text.js";
import { MiB } from "../../format/units.js";
import type { Flow } from "../plan/flow.js";
import { isDescriptor } from "../plan/flow-file.js";
import type { Sample } from "./predictor.js";

const FORMAT = "svd-flow-history";
const VERSION = 1;
const MOST_BYTES = 64 * MiB;
const MOST_STEP_SAMPLES = 64;
const MOST_LIFETIMES = 256;
const MOST_FEATURES = 32;

export interface StepHistory {
  name: string;
  /** A digest of `run`. What another command did says nothing of this one. */
  command: string;
  memory: Sample[];
  io: Sample[];
}

export interface LifetimeSample extends Sample {
  disk: string;
}

/** Samples are oldest first. */
export interface History {
  steps: StepHistory[];
  lifetimes: LifetimeSample[];
}

export const digestOf = (text: string): string => createHash("sha256").update(text).digest("hex").slice(0, 16);

export function defaultHistoryPath({ file, folder }: Flow): string {
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), ".cache");
  return join(cache, "svd", "flows", `${digestOf(realpathSync(isDescriptor(file) ? folder : file))}.json`);
}

const isClass = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0;

function areSamples(samples: Sample[], most: number): boolean {
  return (
    samples.length <= most &&
    samples.every(({ features, actual, predicted = 0 }) => {
      const values = Object.values(features);
      return values.length <= MOST_FEATURES && values.every(Number.isFinite) && isClass(actual) && isClass(predicted);
    })
  );
}

/** Undefined if it is damaged. */
function parse(text: string): History | undefined {
  try {
    const { version, steps, lifetimes }: History & { version: number } = JSON.parse(text);
    const isSound =
      version === VERSION &&
      areSamples(lifetimes, MOST_LIFETIMES) &&
      steps.every(({ memory, io }) => areSamples(memory, MOST_STEP_SAMPLES) && areSamples(io, MOST_STEP_SAMPLES));
    return isSound ? { steps, lifetimes } : undefined;
  } catch {
    return undefined;
  }
}

/** Fails for a file that must be left alone. One of ours that is damaged reads as empty. */
export function readHistory(path: string, onNotice?: (message: string) => void): History {
  const empty: History = { steps: [], lifetimes: [] };
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats) return empty;
  const text = stats.isFile() && stats.size <= MOST_BYTES ? decodeText(readFileSync(path), { fatal: false }) : "?";
  const version =
    new RegExp(`"format":\\s*"${FORMAT}"`).test(text) && Number(/"version":\s*(\d+)/.exec(text)?.[1] ?? 0);
  // A power cut may leave a file of zeroes, or only its start.
  const isRemnant = `{"format":"${FORMAT}"`.startsWith(text.replaceAll("\0", "").trim()) && text.length < MiB;
  if (version === false && !isRemnant) throw new SvdError("INVALID_ARGUMENT", "is not a flow's history");
  if (version !== false && version > VERSION) {
    throw new SvdError("UNSUPPORTED", `is a history of version ${version}, which needs a newer svd`);
  }
  const history = parse(text);
  if (!history && text !== "") onNotice?.(`${path}: the history is damaged, and starts anew`);
  return history ?? empty;
}

/** Reads the file again, since another run may have added to it. Steps that `news` lacks are forgotten. */
export async function addToHistory(path: string, news: History): Promise<void> {
  const old = readHistory(path);
  const steps = news.steps.map(({ name, command, memory, io }) => {
    const earlier = old.steps.find((step) => step.name === name && step.command === command);
    return {
      name,
      command,
      memory: [...(earlier?.memory ?? []), ...memory].slice(-MOST_STEP_SAMPLES),
      io: [...(earlier?.io ?? []), ...io].slice(-MOST_STEP_SAMPLES),
    };
  });
  const lifetimes = [...old.lifetimes, ...news.lifetimes].slice(-MOST_LIFETIMES);
  const bytes = Buffer.from(`${JSON.stringify({ format: FORMAT, version: VERSION, steps, lifetimes })}\n`);
  if (bytes.length > MOST_BYTES) throw new SvdError("LIMIT", "a history has at most 64 MiB");
  await makeFolders(dirname(path), 0o700).catch((error) => Promise.reject(toSvdError(error)));
  const pending = await PendingFile.create(path, { replace: true });
  try {
    await pending.file.write(0, bytes);
    await pending.publish({ durable: false });
  } finally {
    pending.abandon();
  }
}
