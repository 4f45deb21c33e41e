// A container has numbered slots. Each is empty, stores a chunk, or forwards to a slot in the popular set. Recipes name
// slots, so a container can be rewritten, as a new edition, without any recipe changing.
//
//   table length | table | the hashes of each group | the data of each group
import { randomBytes } from "node:crypto";
import type { Range } from "../../driver/disk.js";
import { SvdError } from "../../format/error.js";
import { bytes, struct, u32 } from "../../format/struct.js";
import { KiB, MiB } from "../../format/units.js";
import type { Repository } from "../repository.js";
import { CHUNK_SIZE, CONTAINER_SLOTS, GROUP_SLOTS, HASH_SIZE } from "./layout.js";
import { decodeList } from "./records.js";
import { decodeRuns, type Run } from "./runs.js";
import { type Fetch, unpack, unseal } from "./sealed.js";

export type Part = "hashes" | "data";
export const PARTS: readonly Part[] = ["hashes", "data"];
export const PART_UNIT: Record<Part, number> = { hashes: HASH_SIZE, data: CHUNK_SIZE };

/** No container is shorter, so this much can be fetched blind, and it usually holds the whole table. */
export const FIRST_FETCH_SIZE = 1 * KiB;
export const MAX_TABLE_SIZE = 1 * MiB;
export const GROUP = struct({ stored: bytes(GROUP_SLOTS / 8), hashes: u32, data: u32 });

/** Most groups are full, and all tables share the lists of their slots. */
const FULL_GROUPS = Array.from({ length: CONTAINER_SLOTS / GROUP_SLOTS }, (_, group) =>
  Array.from({ length: GROUP_SLOTS }, (_, rank) => group * GROUP_SLOTS + rank),
);

export interface Table {
  /** The last part of the object's key. */
  edition: string;
  /** `slots` are those that store a chunk, ascending. */
  groups: ({ slots: readonly number[] } & Record<Part, Range>)[];
  /** By slot. */
  forwards: Run[];
  sizeBytes: number;
}

/** An edition is `ID` at first, then `ID.SERIAL-RANDOM`. Later ones sort later. */
export function nextEdition(edition: string): string {
  const [container, suffix = "0"] = edition.split(".");
  const serial = String(Number.parseInt(suffix, 10) + 1).padStart(8, "0");
  // Random, so that one key never stands for two contents, whatever is lost and made again.
  return `${container}.${serial}-${randomBytes(8).toString("hex")}`;
}

export function containerOf(edition: string): string | undefined {
  return /^([\da-f]{32})(?:\.\d{8}-[\da-f]{16})?$/.exec(edition)?.[1];
}

export async function readTable(repository: Repository, edition: string, fetch: Fetch): Promise<Table> {
  let head = await fetch({ offset: 0, length: FIRST_FETCH_SIZE });
  let offset = u32.size + u32.read(head, 0);
  if (offset > MAX_TABLE_SIZE) throw new SvdError("CORRUPT", "damaged (its table is too long)");
  if (offset > head.length) head = await fetch({ offset: 0, length: offset });
  const [records, rest] = decodeList(GROUP, await unpack(repository, edition, head.subarray(u32.size, offset)));

  const [hashes, data] = PARTS.map((part) =>
    records.map(({ [part]: length }) => {
      offset += length;
      return { offset: offset - length, length };
    }),
  );
  const groups = records.map(({ stored }, group) => {
    if (stored.every((byte) => byte === 0xff))
      return { slots: FULL_GROUPS[group], hashes: hashes[group], data: data[group] };
    const slots: number[] = [];
    for (let bit = 0; bit < GROUP_SLOTS; bit++) {
      if ((stored[bit >> 3] >> (bit & 7)) & 1) slots.push(group * GROUP_SLOTS + bit);
    }
    return { slots, hashes: hashes[group], data: data[group] };
  });
  return { edition, groups, forwards: decodeRuns(rest, CONTAINER_SLOTS), sizeBytes: offset };
}

export const blockContext = (edition: string, part: Part, group: number): string => `${edition}/${part}/${group}`;

/** The hashes or the data of the chunks that a group stores, back to back. Data goes `into` a buffer that fits it. */
export async function readBlock(
  repository: Repository,
  table: Table,
  part: Part,
  group: number,
  fetch: Fetch,
  into?: Buffer,
): Promise<Buffer> {
  const { slots, [part]: range } = table.groups[group];
  const [context, block] = [blockContext(table.edition, part, group), await fetch(range)];
  // Hashes do not compress.
  const content = part === "data" ? await unpack(repository, context, block, into) : unseal(repository, context, block);
  if (content.length !== slots.length * PART_UNIT[part]) throw new SvdError("CORRUPT", "a group has the wrong length");
  return content;
}
