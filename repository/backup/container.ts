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
import { decodeList, encodeList } from "./records.js";
import { appendRun, type ChunkRef, decodeRuns, encodeRuns, type Run } from "./runs.js";
import { type Fetch, pack, seal, unpack, unseal } from "./sealed.js";

export type Part = "hashes" | "data";
export const PARTS: readonly Part[] = ["hashes", "data"];
export const PART_UNIT: Record<Part, number> = { hashes: HASH_SIZE, data: CHUNK_SIZE };

/** No container is shorter, so this much can be fetched blind, and it usually holds the whole table. */
const FIRST_FETCH_SIZE = 1 * KiB;
const MAX_TABLE_SIZE = 1 * MiB;
const GROUP = struct({ stored: bytes(GROUP_SLOTS / 8), hashes: u32, data: u32 });

export interface Table {
  /** The last part of the object's key. */
  edition: string;
  /** `slots` are those that store a chunk, ascending. */
  groups: ({ slots: number[] } & Record<Part, Range>)[];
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
    const slots: number[] = [];
    for (let bit = 0; bit < GROUP_SLOTS; bit++) {
      if ((stored[bit >> 3] >> (bit & 7)) & 1) slots.push(group * GROUP_SLOTS + bit);
    }
    return { slots, hashes: hashes[group], data: data[group] };
  });
  return { edition, groups, forwards: decodeRuns(rest, CONTAINER_SLOTS), sizeBytes: offset };
}

const blockContext = (edition: string, part: Part, group: number): string => `${edition}/${part}/${group}`;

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

type PackedGroup = { stored: Buffer } & Record<Part, Buffer>;

const EMPTY_GROUP: PackedGroup = {
  stored: Buffer.alloc(GROUP_SLOTS / 8),
  hashes: Buffer.alloc(0),
  data: Buffer.alloc(0),
};

/** Fresh buffers for every group cost a sixth of a full backup, in page faults and garbage collection. */
const spareBuffers: Buffer[] = [];
const MAX_SPARE_BUFFERS = 32;

/** Puts one edition together. Slots must be filled in ascending order. Groups are compressed as they fill. */
export class ContainerBuilder {
  readonly edition: string;
  readonly #repository: Repository;
  readonly #groups: (Promise<PackedGroup> | undefined)[] = [];
  readonly #forwards: Run[] = [];
  #open: ({ group: number; count: number } & PackedGroup) | undefined;

  constructor(repository: Repository, edition: string) {
    this.#repository = repository;
    this.edition = edition;
  }

  /** Copies `chunk`. */
  store(slot: number, hash: string, chunk: Buffer): void {
    const group = Math.floor(slot / GROUP_SLOTS);
    if (this.#open?.group !== group) this.#closeGroup();
    this.#open ??= {
      group,
      count: 0,
      stored: Buffer.alloc(GROUP_SLOTS / 8),
      hashes: Buffer.allocUnsafe(GROUP_SLOTS * HASH_SIZE),
      data: spareBuffers.pop() ?? Buffer.allocUnsafe(GROUP_SLOTS * CHUNK_SIZE),
    };
    const open = this.#open;
    open.stored[(slot % GROUP_SLOTS) >> 3] |= 1 << (slot & 7);
    open.hashes.write(hash, open.count * HASH_SIZE, "latin1");
    open.data.set(chunk, open.count * CHUNK_SIZE);
    open.count++;
  }

  forward(slot: number, popular: ChunkRef): void {
    appendRun(this.#forwards, slot, popular);
  }

  /** Waits until all but the last `groups` groups are compressed. */
  async catchUp(groups: number): Promise<void> {
    await Promise.all(this.#groups.slice(0, -groups));
  }

  async finish(): Promise<Buffer> {
    this.#closeGroup();
    const groups = await Promise.all(Array.from(this.#groups, (group) => group ?? EMPTY_GROUP));
    const records = groups.map(({ stored, hashes, data }) => ({ stored, hashes: hashes.length, data: data.length }));
    const content = Buffer.concat([encodeList(GROUP, records), encodeRuns(this.#forwards)]);
    const blocks = PARTS.flatMap((part) => groups.map((group) => group[part]));
    const missing = FIRST_FETCH_SIZE - blocks.reduce((sum, block) => sum + block.length, 0);
    const table = await pack(this.#repository, this.edition, content, missing);
    const length = Buffer.alloc(u32.size);
    u32.write(length, 0, table.length);
    return Buffer.concat([length, table, ...blocks]);
  }

  #closeGroup(): void {
    const open = this.#open;
    if (!open) return;
    this.#open = undefined;
    const { group, count, stored } = open;
    const hashes = seal(
      this.#repository,
      blockContext(this.edition, "hashes", group),
      open.hashes.subarray(0, count * HASH_SIZE),
    );
    const context = blockContext(this.edition, "data", group);
    const packed = pack(this.#repository, context, open.data.subarray(0, count * CHUNK_SIZE)).then((data) => {
      if (spareBuffers.length < MAX_SPARE_BUFFERS) spareBuffers.push(open.data);
      return { stored, hashes, data };
    });
    // `finish` reports it.
    packed.catch(() => {});
    this.#groups[group] = packed;
  }
}
