import { closeSync, ftruncateSync, openSync, readFileSync, writeFileSync, writeSync } from "node:fs";
import { backupMemory, initRepository, restore } from "../../src/repository.js";
import { BackupModel } from "./backups.js";
import { noise } from "./bytes.js";
import { MemoryStore } from "./memory-store.js";
import { scratch } from "./scratch.js";

export const PAGE = 4096;

/** Pages as another boot has them: each pointer is further on by `pages`. */
export function relocated(content, pages) {
  const moved = Buffer.from(content);
  for (let at = 0; at + 4 <= moved.length; at += 8) moved.writeInt32LE((moved.readInt32LE(at) + pages * PAGE) | 0, at);
  return moved;
}

/** `pieces` are buffers, and numbers for holes of so many bytes. Returns the content. */
export function writeSparse(path, pieces) {
  const fd = openSync(path, "w");
  let offset = 0;
  for (const piece of pieces) offset += Buffer.isBuffer(piece) ? writeSync(fd, piece, 0, piece.length, offset) : piece;
  ftruncateSync(fd, offset);
  closeSync(fd);
  return Buffer.concat(pieces.map((piece) => (Buffer.isBuffer(piece) ? piece : Buffer.alloc(piece))));
}

/** From `[region, first page, count]`. */
export const regionsText = (runs) => `svd regions 1\n${runs.map((run) => `${run.join(" ")}\n`).join("")}`;

export const pages = (count, seed) => noise(count * PAGE, seed);

/** A `BackupModel` that also holds memory images. */
export class MemoryModel extends BackupModel {
  #at = scratch();

  static async create(options) {
    return new MemoryModel(await initRepository(new MemoryStore(), options));
  }
  fork() {
    return new MemoryModel(super.fork().repository, new Map(this.expected));
  }
  view(before) {
    return new MemoryModel(super.view(before).repository, this.expected);
  }
  /** `pieces` are as for `writeSparse`, and `runs` as for `regionsText`. */
  async storeMemory(name, pieces, { runs, ...options } = {}) {
    const content = writeSparse(this.#at("mem"), [pieces].flat());
    if (runs) writeFileSync(this.#at("regions"), regionsText(runs));
    const regions = runs && this.#at("regions");
    const result = await backupMemory(this.#at("mem"), this.repository, { name, regions, ...options });
    const version = `${name}@${result.id}`;
    this.expected.set(version, content);
    return { ...result, version };
  }
  async read(version) {
    await restore(this.repository, version, this.#at("restored.raw"), { force: true });
    return readFileSync(this.#at("restored.raw"));
  }
}
