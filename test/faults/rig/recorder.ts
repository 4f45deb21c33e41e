// Stands in for the host's file calls. It carries each one out, keeps a log from which a power cut at any
// moment can be worked out, and can make calls fail. Flushes are only logged, so nothing waits for a disk.
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { constants } from "node:os";
import { basename, join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { host } from "../../../driver/host/calls.js";
import { LOG_NAME } from "../../../driver/recovery/log-path.js";
import { scratch } from "../../support/scratch.js";

const ASYNCHRONOUS = ["createUnnamed", "read", "write", "sync", "fallocate", "syncFolder"];
const TRANSFERS = ["read", "readSync", "readNoWait", "write", "writeSync"];
const { fstatSync } = fs;

export class Recorder {
  /** Changes to files and names, and the flushes that cover them, in the order that they took effect. */
  log = [];
  /** What the log starts from: the inode for each name, and each inode's bytes and time. */
  start;
  /** Given a call's name, returns an errno to fail it with, "short" to cut it short, or nothing. */
  fault;
  /** For reading a state, where the order of calls is of no interest. */
  hurries = false;
  descriptors = new Set();
  at = scratch();
  #random;
  // A second name for every file. Indexes are bound to inodes, so a rebuilt file must have its old one.
  #keep = scratch();
  // They are also bound to file times, which cannot be set. So svd is shown these instead.
  #times = new Map();
  #clock = 0;

  constructor(random) {
    this.#random = random;
    const real = { ...host };
    const calls = { ...real, ...this.#loggingCalls(real) };
    for (const name of Object.keys(real)) host[name] = this.#fallible(name, calls[name]);
    fs.fstatSync = (fd, options) => {
      const stats = fstatSync(fd, options);
      // Nor is it shown the second name.
      if (!options?.bigint) return Object.assign(stats, { nlink: stats.nlink - 1 });
      const time = BigInt(2 * (this.#times.get(Number(stats.ino)) ?? 0) + 1);
      return Object.assign(stats, { mtimeNs: time, ctimeNs: time });
    };
    syncBuiltinESMExports();
    onTestFinished(() => {
      Object.assign(host, real);
      fs.fstatSync = fstatSync;
      syncBuiltinESMExports();
    });
  }

  /** Takes the files as they are now for durable, and starts the log. */
  begin() {
    this.start = this.present();
    this.log = [];
  }

  /** The folder as it is now, without recovery logs: none counts after a power cut. */
  present() {
    const [names, files] = [new Map(), new Map()];
    for (const name of fs.readdirSync(this.at()).filter((each) => !LOG_NAME.test(each))) {
      const inode = fs.statSync(this.at(name)).ino;
      if (!fs.existsSync(this.#keep(`${inode}`))) fs.linkSync(this.at(name), this.#keep(`${inode}`));
      names.set(name, inode);
      files.set(inode, { bytes: fs.readFileSync(this.at(name)), time: this.#times.get(inode) ?? 0 });
    }
    return { names, files };
  }

  /** Makes the folder hold `state`. */
  restore({ names, files }) {
    for (const name of fs.readdirSync(this.at())) fs.unlinkSync(this.at(name));
    for (const [name, inode] of names) {
      fs.writeFileSync(this.#keep(`${inode}`), files.get(inode).bytes);
      fs.linkSync(this.#keep(`${inode}`), this.at(name));
      this.#times.set(inode, files.get(inode).time);
    }
  }

  #note(inode, event) {
    this.#times.set(inode, ++this.#clock);
    this.log.push({ inode, time: this.#clock, ...event });
  }

  /** Calls in the thread pool end in any order. */
  async #dawdle() {
    if (this.hurries) return;
    for (let turns = this.#random.below(4); turns >= 0; turns--) await nextTurn();
  }

  #fallible(name, call) {
    if (name === "close") return call;
    const attempt = (...args) => {
      const fault = this.fault?.(name);
      if (fault === "short" && TRANSFERS.includes(name)) args[3] = Math.ceil(args[3] / 3);
      else if (fault && fault !== "short") {
        if (name === "sync") this.log.push({ type: "failedSync", inode: fstatSync(args[0]).ino });
        if (name === "readNoWait") return -constants.errno[fault];
        throw Object.assign(new Error(`injected ${fault}`), { code: fault });
      }
      return call(...args);
    };
    return ASYNCHRONOUS.includes(name) ? (...args) => this.#dawdle().then(() => attempt(...args)) : attempt;
  }

  #loggingCalls(real) {
    const inodeOf = (fd) => fstatSync(fd).ino;
    const write = (fd, source, start, length, position) => {
      const count = real.writeSync(fd, source, start, length, position);
      this.#note(inodeOf(fd), { type: "write", position, bytes: Buffer.from(source.subarray(start, start + count)) });
      return count;
    };
    // A flush vouches only for what came before its start.
    const flush = async (event) => {
      const covers = this.log.length;
      await this.#dawdle();
      this.log.push({ ...event, covers });
    };
    const created = (fd) => {
      this.descriptors.add(fd);
      real.link(`/proc/self/fd/${fd}`, this.#keep(`${inodeOf(fd)}`));
      return fd;
    };
    return {
      open: (path, flags, mode) => {
        const fd = real.open(path, flags, mode);
        this.descriptors.add(fd);
        if (flags & fs.constants.O_CREAT) this.#note(inodeOf(created(fd)), { type: "name", add: basename(path) });
        return fd;
      },
      createUnnamed: (folder, mode) => real.createUnnamed(folder, mode).then(created),
      close: (fd) => {
        this.descriptors.delete(fd);
        real.close(fd);
      },
      read: real.readSync,
      write,
      writeSync: write,
      truncate: (fd, size) => {
        real.truncate(fd, size);
        this.#note(inodeOf(fd), { type: "truncate", size });
      },
      fallocate: (fd, mode, position, length) => {
        const { size } = fstatSync(fd);
        if (mode !== "reserve" && position < size) {
          const zeroes = Buffer.alloc(Math.min(length, size - position));
          write(fd, zeroes, 0, zeroes.length, position);
        }
        if (mode === "punch" || position + length <= size) return;
        real.truncate(fd, position + length);
        this.#note(inodeOf(fd), { type: "truncate", size: position + length });
      },
      link: (from, to) => {
        real.link(from, to);
        this.#note(fs.statSync(to).ino, { type: "name", add: basename(to) });
      },
      rename: (from, to) => {
        real.rename(from, to);
        this.#note(fs.statSync(to).ino, { type: "name", add: basename(to), remove: basename(from) });
      },
      unlink: (path) => {
        const inode = fs.lstatSync(path).ino;
        real.unlink(path);
        this.#note(inode, { type: "name", remove: basename(path) });
      },
      sync: (fd) => flush({ type: "sync", inode: inodeOf(fd) }),
      syncFolder: (path) => (join(path) === this.at() ? flush({ type: "syncFolder" }) : undefined),
    };
  }
}
