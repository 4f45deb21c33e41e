// What the control API can ask of a running server.
import { dirname } from "node:path";
import { confinedPath, isUrl } from "../../driver/chain/backing-name.js";
import type { Chain } from "../../driver/chain/chain.js";
import { readCounters } from "../../driver/counters.js";
import { inBriefTurns } from "../../driver/host/event-loop.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type {
  ExportSelector,
  ExportStatus,
  JobRequest,
  JobStatus,
  NewExport,
  ServerStatus,
  SnapshotRequest,
  SnapshotResult,
} from "../../tools/control/api.js";
import { realPlace } from "../../tools/top-note.js";
import type { Exports, Served } from "../exports.js";
import { positionOf } from "../resume.js";
import { Jobs } from "./jobs.js";
import { snapshotToNewTops } from "./live-snapshot.js";
import { merge } from "./merge.js";

const ownsItsTop = ({ chain, request }: Served): boolean => chain?.readOnly === false && !request.throwaway;

function isTop({ chain }: Served, image: string): boolean {
  return chain !== undefined && positionOf(chain, image) === chain.state.links.length - 1;
}

export class Daemon {
  readonly exports: Exports;
  readonly jobs: Jobs;
  /** Taken so far, and how long they held requests back in all. */
  readonly snapshots = { count: 0, pauseSeconds: 0 };

  constructor(exports: Exports) {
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
    const { image } = request;
    this.#confine(image);
    if (request.vhostUserPath !== undefined) this.#confineNew(request.vhostUserPath);
    const writer = this.exports.all().find((served) => ownsItsTop(served) && isTop(served, image));
    if (writer) {
      throw new SvdError("LOCKED", `export "${writer.request.name}" is writing to this file`, {
        file: image,
        hint: "Take a snapshot first. The frozen layer can then be read and cloned.",
      });
    }
    return inBriefTurns(() => this.exports.add(request));
  }

  async snapshot(requests: SnapshotRequest[]): Promise<SnapshotResult> {
    const targets = requests.map(({ newTop, ...selector }) => {
      const served = this.#select(selector, true);
      const chain = this.#writableChain(served);
      // Otherwise a restart could not open the chain.
      this.#confine(chain.path);
      this.#confineNew(newTop);
      return { served, chain, newTop };
    });
    if (new Set(targets.map(({ served }) => served)).size < targets.length) {
      throw new SvdError("INVALID_ARGUMENT", "a snapshot names each disk once");
    }
    const result = await snapshotToNewTops(targets, { onNotice: this.exports.options.onNotice });
    this.snapshots.count++;
    this.snapshots.pauseSeconds += result.pauseSeconds;
    return result;
  }

  startJob(request: JobRequest): Promise<JobStatus> {
    // The name that an export began with will not do for stream and commit, where IMAGE says which file changes.
    const served = this.#select(request, request.type === "drop");
    const chain = this.#writableChain(served);
    return this.jobs.start(served, request.type, (job) => merge(chain, served.origin, request, job));
  }

  /** With `byOrigin`, the image that an export began with stands for it too, so a script needs no record of the top. */
  #select({ export: name, image }: ExportSelector, byOrigin: boolean): Served {
    if (name !== undefined && image === undefined) return this.exports.named(name);
    if (name !== undefined || image === undefined) {
      throw new SvdError("INVALID_ARGUMENT", 'name the disk by either "export" or "image"');
    }
    const writers = this.exports.all().filter(ownsItsTop);
    const found = writers.find((served) => isTop(served, image));
    const meant = found ? [found] : writers.filter(({ origin }) => byOrigin && origin === realPlace(image));
    if (meant.length === 1) return meant[0];
    const tops = writers.map(({ chain }) => chain as Chain).filter((chain) => positionOf(chain, image) >= 0);
    throw new SvdError("NOT_FOUND", "is not the top of a writable export of this server", {
      file: image,
      hint: tops.length === 1 ? `It is a layer below ${realPlace(tops[0].path)}.` : "svd status lists the tops.",
    });
  }

  #writableChain(served: Served): Chain {
    if (ownsItsTop(served)) return served.chain as Chain;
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
