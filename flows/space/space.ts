// Where all the disks of a run keep their clusters. A cluster has a numbered slot in a block, and a count of the disks that
// share it. A block is in memory, or at its own place in the scratch file, so spilling it changes no disk's map.
// Space goes back to the host only by whole blocks, so a block takes clusters of one group, which should end together.

import { Mutex } from "../../driver/concurrency/mutex.js";
import type { HostFile } from "../../driver/host/file.js";
import { toSvdError } from "../../format/error.js";
import { KiB } from "../../format/units.js";
import { BLOCK_BYTES, type BlockMemory, returnMemory, takeMemory } from "./block-memory.js";
import { Gauge } from "./gauge.js";

export const CLUSTER_BYTES = 64 * KiB;
const SLOTS = BLOCK_BYTES / CLUSTER_BYTES;

export interface Placement {
  /** Disks share blocks only if this is equal. Higher ones are expected to live longer, and spill sooner. */
  lifetime: number;
  /** If not, the disk leaves half the memory to others, and spills first. */
  gainsFromMemory: boolean;
}

/** The blocks of one placement that have a free slot. */
interface Group extends Placement {
  inMemory: Set<Block>;
  inFile: Set<Block>;
}

interface Block {
  readonly index: number;
  readonly group: Group;
  readonly refcounts: Uint32Array;
  usedSlots: number;
  memory: BlockMemory | undefined;
  /** While it is copied to the file, it can be read but not written. */
  spilling: Promise<void> | undefined;
}

export class Space {
  /** Blocks, wherever they are. */
  readonly held = new Gauge();
  readonly inMemory = new Gauge();
  readonly inScratch = new Gauge();
  /** Slots in use. */
  readonly data = new Gauge();
  readonly #file: HostFile;
  readonly #onNotice: ((message: string) => void) | undefined;
  readonly #blocks: Block[] = [];
  readonly #freeIndexes: number[] = [];
  /** Empty blocks that still take space in the file. Their places are not reused until the hole is made. */
  readonly #toPunch: number[] = [];
  readonly #groups = new Map<string, Group>();
  readonly #spills = new Mutex();
  readonly #punches = new Mutex();
  #memoryLimitBytes = 0;
  #hasFailedToSpill = false;

  /** Takes over `file`. No memory is used until `limitMemory` allows it. */
  constructor(file: HostFile, onNotice?: (message: string) => void) {
    this.#file = file;
    this.#onNotice = onNotice;
  }

  /** Resolves once what is over the limit has spilled. If the file takes no more, blocks stay where they are. */
  limitMemory(limitBytes: number): Promise<void> {
    this.#memoryLimitBytes = Math.max(0, limitBytes);
    const fits = (): boolean => this.inMemory.bytes <= this.#memoryLimitBytes;
    if (fits()) return Promise.resolve();
    return this.#spills.run(async () => {
      if (fits()) return;
      const candidates = this.#blocks.filter(({ memory }) => memory);
      candidates.sort(
        ({ group: a }, { group: b }) => +a.gainsFromMemory - +b.gainsFromMemory || b.lifetime - a.lifetime,
      );
      try {
        for (const block of candidates) if (!fits() && block.memory) await this.#spill(block, block.memory);
      } catch (error) {
        if (!this.#hasFailedToSpill) this.#onNotice?.(`disks stay in memory: ${toSvdError(error).message}`);
        this.#hasFailedToSpill = true;
      }
    });
  }

  /** A slot with a count of one. It may hold another disk's old bytes, so its first write must fill it. */
  allocate(placement: Placement): number {
    const group = this.#groupOf(placement);
    const block = group.inMemory.values().next().value ?? this.#blockBeyond(group);
    const slot = block.refcounts.indexOf(0);
    block.refcounts[slot] = 1;
    block.usedSlots++;
    this.data.add(CLUSTER_BYTES);
    if (block.usedSlots === SLOTS) this.#withdraw(block);
    return block.index * SLOTS + slot;
  }

  retain(slot: number): void {
    this.#blockOf(slot).refcounts[slot % SLOTS]++;
  }

  isShared(slot: number): boolean {
    return this.#blockOf(slot).refcounts[slot % SLOTS] > 1;
  }

  /** The caller must have no read or write of the slot under way. */
  release(slot: number): void {
    const block = this.#blockOf(slot);
    if (--block.refcounts[slot % SLOTS] > 0) return;
    block.usedSlots--;
    this.data.add(-CLUSTER_BYTES);
    if (!block.spilling) this.#offerOrFree(block);
  }

  tryRead(slot: number, within: number, target: Buffer, start: number, length: number): boolean {
    const { memory } = this.#blockOf(slot);
    if (!memory) return this.#file.tryRead(slot * CLUSTER_BYTES + within, target, start, length);
    const at = (slot % SLOTS) * CLUSTER_BYTES + within;
    memory.bytes.copy(target, start, at, at + length);
    return true;
  }

  async read(slot: number, within: number, target: Buffer, start: number, length: number): Promise<void> {
    if (this.tryRead(slot, within, target, start, length)) return;
    const hostOffset = slot * CLUSTER_BYTES + within;
    if ((await this.#file.read(hostOffset, target, start, length)) < length)
      throw this.#file.cutShort("data", hostOffset);
  }

  tryWrite(slot: number, within: number, source: Buffer, start: number, length: number): boolean {
    const { memory, spilling } = this.#blockOf(slot);
    if (spilling) return false;
    if (!memory) return this.#file.tryWrite(slot * CLUSTER_BYTES + within, source, start, length, true);
    source.copy(memory.bytes, (slot % SLOTS) * CLUSTER_BYTES + within, start, start + length);
    return true;
  }

  async write(slot: number, within: number, source: Buffer, start: number, length: number): Promise<void> {
    const block = this.#blockOf(slot);
    while (block.spilling) await block.spilling;
    if (block.memory) this.tryWrite(slot, within, source, start, length);
    else await this.#file.write(slot * CLUSTER_BYTES + within, source, start, length);
  }

  /** Resolves once nothing is on its way to the file, or out of it. */
  async settle(): Promise<void> {
    await this.#spills.run(() => {});
    await this.#punches.run(() => {});
  }

  /** Every disk must have been closed. */
  async close(): Promise<void> {
    await this.settle();
    this.#file.close();
  }

  #blockOf(slot: number): Block {
    return this.#blocks[Math.floor(slot / SLOTS)];
  }

  #groupOf({ lifetime, gainsFromMemory }: Placement): Group {
    const key = `${lifetime} ${gainsFromMemory}`;
    const group = this.#groups.get(key) ?? { lifetime, gainsFromMemory, inMemory: new Set(), inFile: new Set() };
    this.#groups.set(key, group);
    return group;
  }

  /** For a group whose blocks in memory are full. */
  #blockBeyond(group: Group): Block {
    const hasRoom = this.inMemory.bytes + BLOCK_BYTES <= this.#memoryLimitBytes / (group.gainsFromMemory ? 1 : 2);
    const memory = hasRoom ? takeMemory() : undefined;
    const [inFile] = group.inFile;
    if (inFile && !memory) return inFile;
    const index = this.#freeIndexes.pop() ?? this.#blocks.length;
    const block = { index, group, refcounts: new Uint32Array(SLOTS), usedSlots: 0, memory, spilling: undefined };
    this.#blocks[index] = block;
    this.held.add(BLOCK_BYTES);
    (memory ? this.inMemory : this.inScratch).add(BLOCK_BYTES);
    (memory ? group.inMemory : group.inFile).add(block);
    return block;
  }

  #withdraw(block: Block): void {
    block.group.inMemory.delete(block);
    block.group.inFile.delete(block);
  }

  #offerOrFree(block: Block): void {
    const { group, memory, index, usedSlots } = block;
    if (usedSlots === SLOTS) return;
    if (usedSlots > 0) return void (memory ? group.inMemory : group.inFile).add(block);
    this.#withdraw(block);
    if (memory) {
      this.#dropMemory(block, memory);
      this.held.add(-BLOCK_BYTES);
      this.#freeIndexes.push(index);
    } else if (this.#toPunch.push(index) === 1) void this.#punches.run(() => this.#punch());
  }

  #dropMemory(block: Block, memory: BlockMemory): void {
    block.memory = undefined;
    returnMemory(memory);
    this.inMemory.add(-BLOCK_BYTES);
  }

  async #spill(block: Block, memory: BlockMemory): Promise<void> {
    this.#withdraw(block);
    const copied = this.#file
      .write(block.index * BLOCK_BYTES, memory.bytes)
      .then(() => {
        this.#dropMemory(block, memory);
        this.inScratch.add(BLOCK_BYTES);
      })
      .finally(() => {
        block.spilling = undefined;
        this.#offerOrFree(block);
      });
    block.spilling = copied.catch(() => {});
    await copied;
  }

  async #punch(): Promise<void> {
    const indexes = this.#toPunch.splice(0).sort((a, b) => a - b);
    for (let first = 0, end = 1; first < indexes.length; first = end++) {
      while (indexes[end] === indexes[end - 1] + 1) end++;
      const sizeBytes = (end - first) * BLOCK_BYTES;
      // Where no hole can be made, the place is still reused.
      await this.#file.fallocate("punch", indexes[first] * BLOCK_BYTES, sizeBytes).catch(() => {});
      for (const gauge of [this.held, this.inScratch]) gauge.add(-sizeBytes);
      for (let at = end - 1; at >= first; at--) this.#freeIndexes.push(indexes[at]);
    }
  }
}
