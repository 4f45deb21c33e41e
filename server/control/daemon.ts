// What the control API can ask of a running server.
import { dirname } from "node:path";
import { confinedPath, isUrl } from "../../driver/chain/backing-name.js";
import type { Chain } from "../../driver/chain/chain.js";
import { readCounters } from "../../driver/counters.js";
import { inBriefTurns } from "../../driver/host/event-loop.js";
import { settleAll } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type {
  ExportSelector,
  ExportStatus,
  JobRequest,
  JobStatus,
  NamedSnapshotResult,
  NewExport,
  ResizeRequest,
  RollbackRequest,
  ServerStatus,
  SnapshotResult,
  SnapshotsRequest,
} from "../../tools/control/api.js";
import { resizeChain } from "../../tools/edit/resize.js";
import { freezeNamed } from "../../tools/history/freeze.js";
import { history, type Snapshot } from "../../tools/history/history.js";
import { prune } from "../../tools/history/prune.js";
import { type RollbackResult, rollback } from "../../tools/history/rollback.js";
import { realPlace } from "../../tools/snapshot/top-note.js";
import { positionOf } from "../current-top.js";
import { type Exports, type Served, writableChainOf } from "../exports.js";
import { Jobs } from "./jobs.js";
import { snapshotToNewTops } from "./live-snapshot.js";
import { merge } from "./merge.js";

export type AroundSnapshot = <T>(take: () => Promise<T>) => Promise<T>;

export class Daemon {
  readonly exports: Exports;
  readonly jobs: Jobs;
  /** Taken so far, how long they held requests back in all, and how many that were due have failed. */
  readonly snapshots = { count: 0, pauseSeconds: 0, failures: 0 };
  readonly #aroundSnapshot: AroundSnapshot;
  /** The disks of each named snapshot that is under way. */
  readonly #freezing = new Set<readonly Chain[]>();

  constructor(exports: Exports, aroundSnapshot: AroundSnapshot = (take) => take()) {
    this.#aroundSnapshot = aroundSnapshot;
    this.exports = exports;
    this.jobs = new Jobs(exports.options.onNotice);
  }

  status(): ServerStatus {
    const { usedBytes, budgetBytes } = this.exports.options.pool.cache;
    return {
      pid: process.pid,
      exports: this.exports.all().map((served) => this.describe(served)),
      jobs: this.jobs.all(),
      cache: { usedBytes, budgetBytes },
      counters: { ...readCounters(), snapshots: this.snapshots.count },
    };
  }

  describe({ request, chain, exported, vhostUser }: Served): ExportStatus {
    const { name, image, throwaway = false } = request;
    const links = chain?.state.links;
    const depth = links ? links.length - Number(throwaway) : 1;
    const top = links?.[depth - 1].path ?? image;
    return {
      name,
      uri: this.exports.uriOf(name),
      vhostUserPath: vhostUser?.socketPath,
      image,
      top: chain && !isUrl(top) ? realPlace(top) : top,
      depth,
      sizeBytes: exported.disk.size,
      readOnly: exported.readOnly,
      throwaway,
      counters: { ...exported.counters },
    };
  }

  async addExport(request: NewExport): Promise<ExportStatus> {
    return this.describe(await this.offer(request));
  }

  async offer(request: NewExport): Promise<Served> {
    const { image, vhostUserPath: socket } = request;
    this.#confine(image);
    if (socket !== undefined && realPlace(dirname(socket)) !== this.exports.socketFolder) this.#confineNew(socket);
    const writer = this.exports.all().find((served) => writableChainOf(served) && this.#isTop(served, image));
    if (writer) {
      throw new SvdError("LOCKED", `export "${writer.request.name}" is writing to this file`, {
        file: image,
        hint: "Take a snapshot first. The frozen layer can then be read and cloned.",
      });
    }
    return inBriefTurns(() => this.exports.add(request));
  }

  async snapshot({ disks, name, guestAgent }: SnapshotsRequest): Promise<SnapshotResult> {
    // Only a disk that moves is known by the name that it began with.
    const exports = disks.map(({ newTop, ...selector }) => this.#select(selector, newTop !== undefined));
    if (new Set(exports).size < exports.length)
      throw new SvdError("INVALID_ARGUMENT", "a snapshot names each disk once");
    if (disks[0].newTop === undefined) return this.freeze(exports, { name, guestAgent });
    const targets = disks.map(({ newTop = "" }, i) => {
      this.#confineNew(newTop);
      return { served: exports[i], chain: this.#snapshotChain(exports[i]), newTop };
    });
    const { onNotice } = this.exports.options;
    const taken = this.#counted(() => snapshotToNewTops(targets, { guestAgent, onNotice }));
    return taken.finally(() => settleAll(exports.map(({ commandSocket }) => commandSocket?.follow())));
  }

  /** A snapshot in which the disks keep their names. */
  async freeze(
    exports: Served[],
    options: { name?: string; guestAgent?: string; signal?: AbortSignal },
  ): Promise<NamedSnapshotResult> {
    const chains = exports.map((served) => this.#snapshotChain(served));
    const { onNotice } = this.exports.options;
    this.#freezing.add(chains);
    const taken = await this.#counted(() => freezeNamed(chains, { ...options, onNotice })).finally(() =>
      this.#freezing.delete(chains),
    );
    const disks = taken.disks.map(({ image, frozen }, i) => {
      return { export: exports[i].request.name, frozen, frozenFormat: "qcow2" as const, top: image };
    });
    return { ...taken, disks };
  }

  history(served: Served): Promise<Snapshot[]> {
    const { confine } = this.exports.options;
    return inBriefTurns(() => history(this.describe(served).top, { confine }));
  }

  /** Of a disk that is not exported. */
  rollback({ image, name }: RollbackRequest): Promise<RollbackResult> {
    this.#confineNew(realPlace(image));
    return inBriefTurns(() => rollback(image, name, this.exports.options));
  }

  async resize({ size, relative, ...selector }: ResizeRequest): Promise<ExportStatus> {
    const served = this.#select(selector, false);
    const chain = this.#writableChain(served);
    const before = chain.size;
    await resizeChain(chain, { size, relative }, { live: true }).finally(() => {
      if (chain.size !== before) served.exported.resized();
    });
    return this.describe(served);
  }

  startJob(request: JobRequest): Promise<JobStatus> {
    // The name that an export began with will not do where IMAGE says which file changes.
    const served = this.#select(request, request.type === "drop");
    const chain = this.#writableChain(served);
    return this.jobs.start(served, request.type, async (job) => {
      if (request.type === "prune") return prune(chain, { ...this.exports.options, ...request, ...job });
      await merge(chain, served.origin, request, job).finally(() => served.commandSocket?.follow());
      return undefined;
    });
  }

  async #counted<T extends { pauseSeconds: number }>(take: () => Promise<T>): Promise<T> {
    const result = await this.#aroundSnapshot(take);
    this.snapshots.count++;
    this.snapshots.pauseSeconds += result.pauseSeconds;
    return result;
  }

  #snapshotChain(served: Served): Chain {
    const chain = this.#writableChain(served);
    // Otherwise a restart could not open the chain.
    this.#confine(chain.path);
    return chain;
  }

  #isTop({ chain }: Served, image: string): boolean {
    if (!chain) return false;
    const position = positionOf(chain, image);
    if (position === chain.state.links.length - 1) return true;
    // The name goes ahead of the guest: to the new top in a snapshot, and to the layer below in a prune.
    const mayBeAhead = position >= 0 || [...this.#freezing].some((chains) => chains.includes(chain));
    return mayBeAhead && realPlace(image) === realPlace(chain.path);
  }

  /** With `byOrigin`, the image that an export began with stands for it too, so a script needs no record of the top. */
  #select({ export: name, image }: ExportSelector, byOrigin: boolean): Served {
    if (name !== undefined && image === undefined) return this.exports.named(name);
    if (name !== undefined || image === undefined) {
      throw new SvdError("INVALID_ARGUMENT", 'name the disk by either "export" or "image"');
    }
    const writers = this.exports.all().filter(writableChainOf);
    const found = writers.find((served) => this.#isTop(served, image));
    const meant = found ? [found] : writers.filter(({ origin }) => byOrigin && origin === realPlace(image));
    if (meant.length === 1) return meant[0];
    const tops = writers.flatMap(({ chain }) => chain ?? []).filter((chain) => positionOf(chain, image) >= 0);
    throw new SvdError("NOT_FOUND", "is not the top of a writable export of this server", {
      file: image,
      hint: tops.length === 1 ? `It is a layer below ${realPlace(tops[0].path)}.` : "svd status lists the tops.",
    });
  }

  #writableChain(served: Served): Chain {
    const chain = writableChainOf(served);
    if (chain) return chain;
    const { name, throwaway } = served.request;
    if (served.disk.readOnly) throw new SvdError("READ_ONLY", `export "${name}" is read-only`);
    throw new SvdError("UNSUPPORTED", `export "${name}" is ${throwaway ? "a throwaway clone" : "not an image file"}`);
  }

  #confine(path: string): void {
    const { confine } = this.exports.options;
    try {
      if (confine !== undefined) confinedPath(confine, path);
    } catch (error) {
      throw toSvdError(error, path);
    }
  }

  #confineNew(path: string): void {
    const { confine } = this.exports.options;
    if (confine === undefined || `${realPlace(dirname(path))}/`.startsWith(realPlace(confine).replace(/\/?$/, "/")))
      return;
    throw new SvdError("DENIED", `is not inside ${confine}`, { file: path });
  }
}
