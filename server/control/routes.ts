// The routes of the control API, and the listeners for it and for metrics.
import type { Socket } from "node:net";
import { once } from "../../driver/concurrency/once.js";
import { settleAll } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { ExportStatus, NewExport, Schedule } from "../../tools/control/api.js";
import type { Exports } from "../exports.js";
import type { StateFile } from "../state-file.js";
import { type AroundSnapshot, Daemon } from "./daemon.js";
import { JsonServer, type Routes } from "./http.js";
import { parseJob, parseNewExport, parseResize, parseRollback, parseSnapshots } from "./requests.js";
import { Scheduler } from "./schedule.js";

const MAX_WAIT_SECONDS = 3600;

function waitSeconds(query: URLSearchParams): number {
  const seconds = Number(query.get("wait"));
  if (seconds >= 0 && seconds <= MAX_WAIT_SECONDS) return seconds;
  throw new SvdError("INVALID_ARGUMENT", `wait takes 0 to ${MAX_WAIT_SECONDS} seconds`);
}

interface ControlOptions {
  controlPath?: string;
  metrics?: { host?: string; port: number };
  state?: StateFile;
  snapshots?: Schedule;
  aroundSnapshot?: AroundSnapshot;
}

export interface Control {
  /** Offers the API on a connection that came another way, and is known to be allowed. */
  admit(socket: Socket): void;
  close(): Promise<void>;
}

function apiRoutes(daemon: Daemon, { state }: ControlOptions): Routes {
  const { exports, jobs } = daemon;
  const addExport = (request: NewExport): Promise<ExportStatus> => {
    if (request.vhostUserPath === undefined && !exports.nbd.isListening) {
      throw new SvdError("INVALID_ARGUMENT", 'this server does not offer NBD, so an export needs "vhostUserPath"');
    }
    const add = (): Promise<ExportStatus> => daemon.addExport(request);
    return state?.add(request, add, () => exports.remove(request.name)) ?? add();
  };
  const removeExport = (name: string): Promise<void> => {
    const remove = async (): Promise<void> => exports.remove(name);
    return state?.remove(name, remove) ?? remove();
  };
  return {
    "/v1/status": { GET: () => daemon.status() },
    "/v1/exports": { POST: ({ body }) => addExport(parseNewExport(body)) },
    "/v1/exports/*": {
      GET: ({ id }) => daemon.describe(exports.named(id)),
      DELETE: ({ id }) => removeExport(id).then(() => ({})),
    },
    "/v1/snapshots": { POST: ({ body }) => daemon.snapshot(parseSnapshots(body)) },
    "/v1/history/*": { GET: async ({ id }) => ({ snapshots: await daemon.history(exports.named(id)) }) },
    "/v1/rollbacks": { POST: ({ body }) => daemon.rollback(parseRollback(body)) },
    "/v1/resizes": { POST: ({ body }) => daemon.resize(parseResize(body)) },
    "/v1/jobs": { POST: ({ body }) => daemon.startJob(parseJob(body)) },
    "/v1/jobs/*": {
      GET: ({ id, query }) => jobs.wait(id, waitSeconds(query)),
      DELETE: ({ id }) => jobs.cancel(id),
    },
  };
}

export async function startControl(exports: Exports, options: ControlOptions): Promise<Control> {
  const { controlPath, metrics } = options;
  const daemon = new Daemon(exports, options.aroundSnapshot);
  const scheduler = options.snapshots && new Scheduler(daemon, options.snapshots);
  const scraper = once(async () => (await import("./metrics.js")).scraperOf(daemon));
  const metricsRoute: Routes = { "/metrics": { GET: async () => (await scraper())() } };
  const api = new JsonServer({ ...apiRoutes(daemon, options), ...metricsRoute });
  const scrapes = new JsonServer(metricsRoute);
  const close = (): Promise<void> => settleAll([api.stop(), scrapes.stop(), scheduler?.stop()]);
  try {
    if (controlPath !== undefined) await api.start({ socketPath: controlPath });
    if (metrics) {
      // Now, since loading it at the first scrape would hold up the guests.
      await scraper();
      const port = await scrapes.start(metrics);
      if (metrics.port === 0) exports.options.onNotice?.(`metrics are on port ${port}`);
    }
  } catch (error) {
    await close();
    throw error;
  }
  return { admit: (socket) => api.admit(socket), close };
}
