// Puts one edition of a container together, in buffers that are used again. Fresh ones cost a sixth of a full backup in
// page faults, and as much memory again as the job needs, while they wait for the garbage collector.
import { u32 } from "../../format/struct.js";
import { KiB } from "../../format/units.js";
import { blockContext, FIRST_FETCH_SIZE, GROUP, MAX_TABLE_SIZE } from "./container.js";
import type { ContainerSet } from "./container-set.js";
import { CHUNK_SIZE, CONTAINER_SLOTS, GROUP_SLOTS, HASH_SIZE } from "./layout.js";
import { encodeList } from "./records.js";
import { appendRun, type ChunkRef, encodeRuns, type Run } from "./runs.js";
import { compress, pack, seal, sealFrame } from "./sealed.js";

const GROUP_BYTES = GROUP_SLOTS * CHUNK_SIZE;
/** Above what zstd and a seal can add to a group. */
const PACKED_GROUP_BYTES = GROUP_BYTES + 4 * KiB;
/** The table and the hashes come first, and are known last. They are put right before the data, which starts here. */
const DATA_START = MAX_TABLE_SIZE + 2 * CONTAINER_SLOTS * HASH_SIZE;

/** Memory is taken only as it is touched. */
class Spares {
  readonly #buffers: Buffer[] = [];

  constructor(
    private readonly sizeBytes: number,
    private readonly most: number,
  ) {}

  take(): Buffer {
    return this.#buffers.pop() ?? Buffer.allocUnsafeSlow(this.sizeBytes);
  }

  give(buffer: Buffer): void {
    if (this.#buffers.length < this.most) this.#buffers.push(buffer);
  }
}

/** A group's chunks, and after them room to compress them into. */
const spareGroups = new Spares(GROUP_BYTES + PACKED_GROUP_BYTES, 32);
const spareObjects = new Spares(DATA_START + (CONTAINER_SLOTS / GROUP_SLOTS) * PACKED_GROUP_BYTES, 4);

interface Group {
  stored: Buffer;
  /** Sealed. */
  hashes: Buffer;
  dataBytes: number;
}

const EMPTY_GROUP: Group = { stored: Buffer.alloc(GROUP_SLOTS / 8), hashes: Buffer.alloc(0), dataBytes: 0 };

/** Slots must be filled in ascending order. Groups are compressed as they fill. */
export class ContainerBuilder {
  readonly edition: string;
  /** Of the groups that have been compressed. */
  packedBytes = 0;
  readonly #containerSet: ContainerSet;
  readonly #object = spareObjects.take();
  readonly #groups: (Group | undefined)[] = [];
  /** Each ends when its group, and all before it, are in the object. */
  readonly #appends: Promise<void>[] = [];
  readonly #forwards: Run[] = [];
  #open: { group: number; stored: Buffer; hashes: string[]; data: Buffer } | undefined;

  constructor(containerSet: ContainerSet, edition: string) {
    this.#containerSet = containerSet;
    this.edition = edition;
  }

  /** Copies `chunk`. */
  store(slot: number, hash: string, chunk: Uint8Array): void {
    const group = Math.floor(slot / GROUP_SLOTS);
    if (this.#open?.group !== group) this.#closeGroup();
    this.#open ??= { group, stored: Buffer.alloc(GROUP_SLOTS / 8), hashes: [], data: spareGroups.take() };
    const open = this.#open;
    open.stored[(slot % GROUP_SLOTS) >> 3] |= 1 << (slot & 7);
    open.data.set(chunk, open.hashes.length * CHUNK_SIZE);
    open.hashes.push(hash);
  }

  forward(slot: number, popular: ChunkRef): void {
    appendRun(this.#forwards, slot, popular);
  }

  /** Waits until all but the last `groups` groups are compressed. */
  async catchUp(groups: number): Promise<void> {
    await this.#appends.at(-groups - 1);
  }

  /** Stores the edition, durably. */
  async finish(): Promise<void> {
    this.#closeGroup();
    await this.catchUp(0);
    const { repository } = this.#containerSet;
    const groups = Array.from(this.#groups, (group) => group ?? EMPTY_GROUP);
    const records = groups.map(({ stored, hashes, dataBytes }) => ({ stored, hashes: hashes.length, data: dataBytes }));
    const content = Buffer.concat([encodeList(GROUP, records), encodeRuns(this.#forwards)]);
    const missing = FIRST_FETCH_SIZE - records.reduce((sum, { hashes }) => sum + hashes, this.packedBytes);
    const table = await pack(repository, this.edition, content, missing);
    let start = DATA_START;
    for (const block of [table, ...groups.map(({ hashes }) => hashes)].reverse()) {
      start -= block.length;
      this.#object.set(block, start);
    }
    u32.write(this.#object, start - u32.size, table.length);
    const object = this.#object.subarray(start - u32.size, DATA_START + this.packedBytes);
    await this.#containerSet.put(this.edition, repository.store.keepsNoData ? object : Buffer.from(object));
    spareObjects.give(this.#object);
  }

  #closeGroup(): void {
    const open = this.#open;
    if (!open) return;
    this.#open = undefined;
    const [{ group, stored, data }, { repository }] = [open, this.#containerSet];
    const hashes = seal(
      repository,
      blockContext(this.edition, "hashes", group),
      Buffer.from(open.hashes.join(""), "latin1"),
    );
    const content = data.subarray(0, open.hashes.length * CHUNK_SIZE);
    const append = Promise.all([compress(content, data.subarray(GROUP_BYTES)), this.#appends.at(-1)]).then(
      ([frame]) => {
        const before = this.packedBytes;
        // Sealed only now, so that the cipher's buffer dies young.
        for (const piece of sealFrame(repository, blockContext(this.edition, "data", group), frame, content.length)) {
          this.#object.set(piece, DATA_START + this.packedBytes);
          this.packedBytes += piece.length;
        }
        this.#groups[group] = { stored, hashes, dataBytes: this.packedBytes - before };
        spareGroups.give(data);
      },
    );
    // `finish` reports it.
    append.catch(() => {});
    this.#appends.push(append);
  }
}
