import { toSvdError } from "../../format/error.js";
import { formatVersionName } from "../names.js";
import { listAll, type Store } from "../store/store.js";
import type { ImageVersion, Manifest } from "./manifest.js";
import { manifestKey, newPinKey, PIN_TRUSTED_MS } from "./objects.js";

/** Well inside the grace period of garbage collection. */
const LOOK_MS = 60_000;

/**
 * Pins an image if it is forgotten while it is being read, which stops the deletion of its chunks. Until then
 * nothing is written, so readers of listed images need no right to write. Returns what lets go of it.
 */
export function holdWhileOpen(
  store: Store,
  version: ImageVersion,
  manifest: Manifest,
  onNotice?: (message: string) => void,
): () => Promise<void> {
  const pins: string[] = [];
  let pinnedAtMs = Number.NEGATIVE_INFINITY;
  let lastNotice = "";
  let looking = false;

  const look = async (): Promise<void> => {
    if (Date.now() - pinnedAtMs < PIN_TRUSTED_MS || (await listAll(store, manifestKey(version))).length > 0) return;
    const [pin, startedMs] = [newPinKey(), Date.now()];
    let outcome = "its chunks are kept while this process runs, but it cannot be opened again";
    try {
      await store.put(pin, manifest.stored);
      pins.push(pin);
      pinnedAtMs = startedMs;
    } catch (error) {
      outcome = `its chunks cannot be kept from collection (${toSvdError(error).message})`;
    }
    if (outcome !== lastNotice) onNotice?.(`${formatVersionName(version)} has been forgotten; ${outcome}`);
    lastNotice = outcome;
    // The pin before last, because a collection may have listed the pins just before this one was written.
    if (pins.length > 2) await store.delete(pins.shift() as string);
  };
  const timer = setInterval(async () => {
    if (looking) return;
    looking = true;
    // In an outage the reads complain; the next look tries again.
    await look().catch(() => {});
    looking = false;
  }, LOOK_MS).unref();

  return async () => {
    clearInterval(timer);
    for (const pin of pins) await store.delete(pin).catch(() => {});
  };
}
