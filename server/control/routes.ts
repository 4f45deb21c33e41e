// The routes of the control API, and the listeners for it and for metrics.
import { settleAll } from "../../driver/job.js";
import { once } from "../../driver/once.js";
import { SvdError } from "../../format/error.js";
import type { ExportStatus, NewExport } from "../../tools/control/api.js";
import type { Exports } from "../exports.js";
import type { StateFile } from "../state-file.js";
import { Daemon } from "./daemon.js";
import { JsonServer, type Routes } from "./http.js";
import { parseJob, parseNewExport, parseSnapshots } from "./requests.js";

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
  aroundSnapshot?: <T>(take: () => Promise<T>) => Promise<T>;
}

function apiRoutes(daemon: Daemon, { state, aroundSnapshot = (take) => take() }: ControlOptions): Routes {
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
    "/v1/snapshots": { POST: ({ body }) => aroundSnapshot(() => daemon.snapshot(parseSnapshots(body))) },
    "/v1/jobs": { POST: ({ body }) => daemon.startJob(parseJob(body)) },
    "/v1/jobs/*": {
      GET: ({ id, query }) => jobs.wait(id, waitSeconds(query)),
      DELETE: ({ id }) => jobs.cancel(id),
    },
  };
}

export async function startControl(exports: Exports, options: ControlOptions): Promise<{ close(): Promise<void> }> {
  const { controlPath, metrics } = options;
  const daemon = new Daemon(exports);
  const scraper = once(async () => (await import("./metrics.js")).scraperOf(daemon));
  const metricsRoute: Routes = { "/metrics": { GET: async () => (await scraper())() } };
  const api = new JsonServer({ ...apiRoutes(daemon, options), ...metricsRoute });
  const scrapes = new JsonServer(metricsRoute);
  const close = (): Promise<void> => settleAll([api.stop(), scrapes.stop()]);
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
  return { close };
}
