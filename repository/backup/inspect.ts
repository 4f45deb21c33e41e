// Reads every byte of one copy of a container.
import { inParallel } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { Repository } from "../repository.js";
import { objectName, type StoredObject } from "../store/store.js";
import { PARTS, readBlock, readTable, type Table } from "./container.js";
import { chunkAt, hashAt, hashChunk } from "./layout.js";
import { onUnreadable, readSound } from "./sealed.js";

const GROUPS_AT_ONCE = 16;

export interface Inspection {
  key: string;
  /** Undefined if it cannot be read. */
  table?: Table;
  /** The groups whose data cannot be read. */
  lostGroups: Set<number>;
  /** The first thing found wrong. */
  error?: SvdError;
}

export async function inspectContainer(repository: Repository, { key, sizeBytes }: StoredObject): Promise<Inspection> {
  const found: Inspection = { key, lostGroups: new Set() };
  const note = (error: SvdError): undefined => {
    found.error ??= error;
  };
  const corrupt = (reason: string): undefined =>
    note(new SvdError("CORRUPT", reason, { file: objectName(repository.store, key) }));

  const edition = key.slice(key.lastIndexOf("/") + 1);
  const table = await readSound(repository, [key], (fetch) => readTable(repository, edition, fetch)).catch(
    onUnreadable(note),
  );
  if (!table) return found;
  const groups = [...table.groups.entries()].filter(([, { slots }]) => slots.length > 0);
  await inParallel(groups, GROUPS_AT_ONCE, async ([group, { slots }]) => {
    const [hashes, data] = await Promise.all(
      PARTS.map((part) =>
        readSound(repository, [key], (fetch) => readBlock(repository, table, part, group, fetch)).catch(
          onUnreadable(note),
        ),
      ),
    );
    // A restore needs no hashes, so their loss alone harms no backup.
    if (data && (!hashes || slots.every((_, rank) => hashChunk(chunkAt(data, rank)) === hashAt(hashes, rank)))) return;
    found.lostGroups.add(group);
    corrupt("a chunk does not match its hash");
  });
  if (sizeBytes > table.sizeBytes) corrupt("damaged (there are bytes after its end)");
  return { ...found, table };
}
