import { expect } from "vitest";
import { createBackup } from "../../repository/backup/create.js";
import { openBackup } from "../../repository/backup/disk.js";
import { verifyRepository } from "../../repository/maintenance.js";
import { initRepository } from "../../repository/repository.js";
import { forgetVersions } from "../../repository/versions.js";
import { expectSameBytes, noise, readDisk } from "./bytes.js";
import { MemoryDisk } from "./memory-disk.js";
import { MemoryStore } from "./memory-store.js";

/** Chunks of 4 KiB, one for each seed. Equal seeds give equal chunks. */
export const chunks = (...seeds) => Buffer.concat(seeds.flat().map((seed) => noise(4096, seed)));
export const span = (first, count) => Array.from({ length: count }, (_, index) => first + index);

/** A repository in memory, and what each of its backups should hold, by NAME@ID. */
export class BackupModel {
  constructor(repository, expected = new Map()) {
    this.repository = repository;
    this.store = repository.store;
    this.expected = expected;
  }
  static async create(options) {
    return new BackupModel(await initRepository(new MemoryStore(), options));
  }
  fork() {
    return new BackupModel({ ...this.repository, store: this.store.fork() }, new Map(this.expected));
  }
  /** The same repository, as a process whose store operations pass through `before`. */
  view(before) {
    return new BackupModel({ ...this.repository, store: this.store.view(before) }, this.expected);
  }
  /** `source` is a buffer or a `MemoryDisk`. */
  async backUp(name, source, options = {}) {
    const disk = Buffer.isBuffer(source) ? new MemoryDisk(source) : source;
    const result = await createBackup(this.repository, disk, { name, ...options });
    const version = `${name}@${result.id}`;
    this.expected.set(version, disk.content);
    return { ...result, version };
  }
  async forget(version) {
    this.expected.delete(version);
    await forgetVersions(this.repository, version);
  }
  async read(version) {
    return readDisk(await openBackup(this.repository, ...version.split("@")));
  }
  async expectAllRestore() {
    for (const [version, content] of this.expected) expectSameBytes(await this.read(version), content, version);
  }
  async expectWhole() {
    await this.expectAllRestore();
    expect((await verifyRepository(this.repository)).damage).toEqual([]);
  }
  storedBytes(prefix = "") {
    return this.store.keys(prefix).reduce((sum, key) => sum + this.store.objects.get(key).data.length, 0);
  }
  /** As if an hour had passed since any lease was renewed. */
  ageLeases() {
    for (const key of this.store.keys("locks/")) this.store.objects.get(key).modified = new Date(Date.now() - 3600_000);
  }
}
