import { existsSync } from "node:fs";
import { type ClientRequestArgs, request } from "node:http";
import type { Socket } from "node:net";
import { text } from "node:stream/consumers";
import { checkSocketPath } from "../../driver/host/socket-path.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type {
  ExportStatus,
  Failure,
  JobRequest,
  JobStatus,
  NamedSnapshotResult,
  NewExport,
  ResizeRequest,
  ServerStatus,
  SnapshotRequest,
  SnapshotResult,
} from "./api.js";

const POLL_SECONDS = 0.2;

/** The server has another working directory. A layer that is not found from ours may be named as in a header. */
function absolutePaths(key: string, value: unknown): unknown {
  if (typeof value !== "string" || !/^[^/]/.test(value)) return value;
  const isPath =
    ["image", "newTop", "vhostUserPath", "guestAgent"].includes(key) ||
    (["base", "top", "layer"].includes(key) && existsSync(value));
  // Not resolve(value): `link/..` is the kernel's to work out.
  return isPath ? `${process.cwd()}/${value}` : value;
}

/** The path of a control socket, or a way to connect to one. */
type Place = string | { label: string; connect(): Promise<Socket> };

function wayTo(place: Place): ClientRequestArgs {
  // Node would take a bare number for a port.
  if (typeof place === "string") return { socketPath: place.replace(/^(?=\d+$)/, "./"), agent: false };
  return {
    createConnection(_, done) {
      place.connect().then(
        (socket) => done(null, socket),
        (error) => done(error, undefined as never),
      );
      return undefined;
    },
  };
}

const errorOf = ({ code, message, hint }: Failure): SvdError => new SvdError(code, message, { hint });

/** Talks to the control socket of `svd serve`. Paths may be relative to this process's working directory. */
export class ControlClient {
  readonly #place: Place;
  readonly #signal: AbortSignal | undefined;

  /** `signal` gives up waiting for an answer. What the server has begun goes on. */
  constructor(place: Place, { signal }: { signal?: AbortSignal } = {}) {
    if (typeof place === "string") checkSocketPath(place);
    this.#place = place;
    this.#signal = signal;
  }

  status(): Promise<ServerStatus> {
    return this.#call("GET", "/v1/status");
  }

  addExport(settings: NewExport): Promise<ExportStatus> {
    return this.#call("POST", "/v1/exports", settings);
  }

  async removeExport(name: string): Promise<void> {
    await this.#call("DELETE", `/v1/exports/${encodeURIComponent(name)}`);
  }

  /** Of all the disks at one instant. When it returns, the frozen layers are durable and may be opened to read. */
  snapshot(disks: SnapshotRequest[], signal?: AbortSignal): Promise<SnapshotResult> {
    return this.#call("POST", "/v1/snapshots", { disks }, signal);
  }

  /** The same, for disks that keep their names. */
  takeSnapshot(
    disks: SnapshotRequest[],
    { name, guestAgent, signal }: { name?: string; guestAgent?: string; signal?: AbortSignal } = {},
  ): Promise<NamedSnapshotResult> {
    return this.#call("POST", "/v1/snapshots", { disks, name, guestAgent }, signal);
  }

  resize(request: ResizeRequest): Promise<ExportStatus> {
    return this.#call("POST", "/v1/resizes", request);
  }

  startJob(job: JobRequest): Promise<JobStatus> {
    return this.#call("POST", "/v1/jobs", job);
  }

  /** Answers when the job ends, or after `waitSeconds`. */
  job(id: number, waitSeconds = 0): Promise<JobStatus> {
    return this.#call("GET", `/v1/jobs/${id}?wait=${waitSeconds}`);
  }

  /** Returns once the job has stopped. It may have completed first. */
  cancelJob(id: number): Promise<JobStatus> {
    return this.#call("DELETE", `/v1/jobs/${id}`);
  }

  /** Starts a job and waits for it. `signal` cancels it. */
  async runJob(request: JobRequest, { signal, onProgress }: JobOptions = {}): Promise<JobStatus> {
    let job = await this.startJob(request);
    while (job.state === "running") {
      job = await (signal?.aborted ? this.cancelJob(job.id) : this.job(job.id, POLL_SECONDS));
      if (job.total > 0 || job.state === "completed") onProgress?.(job);
    }
    if (job.error) throw errorOf(job.error);
    return job;
  }

  async #call<T>(method: string, path: string, body?: object, signal = this.#signal): Promise<T> {
    const place = this.#place;
    const file = typeof place === "string" ? place : place.label;
    const { ok, reply } = await new Promise<{ ok: boolean; reply: string }>((resolve, reject) => {
      const headers = { "content-type": "application/json" };
      request({ ...wayTo(place), method, path, headers, signal }, (response) => {
        text(response).then((reply) => resolve({ ok: Number(response.statusCode) < 300, reply }), reject);
      })
        .on("error", reject)
        .end(body && JSON.stringify(body, absolutePaths));
    }).catch((cause: NodeJS.ErrnoException) => {
      if (cause.code?.startsWith("HPE_")) return { ok: false, reply: "" };
      if (cause.code === "ECONNRESET" || cause.code === "EPIPE") {
        throw new SvdError("UNAVAILABLE", "the server closed the connection", { file, cause });
      }
      if (cause.code !== "ENOENT" && cause.code !== "ECONNREFUSED") throw toSvdError(cause, file);
      const hint = "Is svd serve running, with this path as its --control?";
      throw new SvdError("UNAVAILABLE", "no server is listening here", { file, hint, cause });
    });
    let failure: Failure | undefined;
    try {
      const value = JSON.parse(reply);
      if (ok) return value;
      failure = value.error;
    } catch {
      // Reported below.
    }
    throw failure?.code ? errorOf(failure) : new SvdError("PROTOCOL", "this is not a control socket of svd", { file });
  }
}
