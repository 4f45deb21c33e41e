// Prometheus metrics. The request path keeps plain counters, and they are copied here at each scrape.
import { Counter, collectDefaultMetrics, Gauge, Registry } from "prom-client";
import type { ExportStatus, ServerStatus } from "../../tools/control/api.js";
import type { Daemon } from "./daemon.js";

type Sample = [labels: Record<string, string | number>, value: number];
/** A name that ends in `_total` is a counter's. */
type Family = [name: string, help: string, labelNames: string[], samples: (status: ServerStatus) => Sample[]];

function ofServer(name: string, help: string, value: (status: ServerStatus) => number): Family {
  return [name, help, [], (status) => [[{}, value(status)]]];
}

function ofExport(name: string, help: string, value: (status: ExportStatus) => number): Family {
  return [
    `export_${name}`,
    help,
    ["export"],
    ({ exports }) => exports.map((one) => [{ export: one.name }, value(one)]),
  ];
}

function ofJob(key: "done" | "total", name: string, help: string): Family {
  const samples = ({ jobs }: ServerStatus): Sample[] =>
    jobs.filter(({ state }) => state === "running").map((job) => [{ export: job.export, type: job.type }, job[key]]);
  return [name, help, ["export", "type"], samples];
}

function familiesOf(daemon: Daemon): Family[] {
  return [
    ofExport("size_bytes", "Size of the disk", ({ sizeBytes }) => sizeBytes),
    ofExport("depth", "Layers in the chain", ({ depth }) => depth),
    ofExport("connections", "Clients attached", ({ counters }) => counters.connections),
    ofExport("connections_total", "Clients admitted", ({ counters }) => counters.totalConnections),
    ofExport("requests_total", "Requests of any kind", ({ counters }) => counters.requests),
    ofExport("reads_total", "Reads", ({ counters }) => counters.reads),
    ofExport("writes_total", "Writes", ({ counters }) => counters.writes),
    ofExport("flushes_total", "Flushes", ({ counters }) => counters.flushes),
    ofExport("read_bytes_total", "Bytes read", ({ counters }) => counters.readBytes),
    ofExport("written_bytes_total", "Bytes written", ({ counters }) => counters.writtenBytes),
    ofExport("errors_total", "Requests answered with an error", ({ counters }) => counters.errors),
    ofJob("done", "job_done_bytes", "How far a running job has come"),
    ofJob("total", "job_size_bytes", "How far a running job has to go in all"),
    ofServer("job_failures_total", "Jobs that failed", () => daemon.jobs.failures),
    ofServer("snapshots_total", "Live snapshots", ({ counters }) => counters.snapshots),
    ofServer("snapshot_failures_total", "Scheduled snapshots that failed", () => daemon.snapshots.failures),
    ofServer(
      "snapshot_pause_seconds_total",
      "Time that snapshots held requests back",
      () => daemon.snapshots.pauseSeconds,
    ),
    ofServer("cache_used_bytes", "Tables in the cache", ({ cache }) => cache.usedBytes),
    ofServer("cache_budget_bytes", "Budget of the cache", ({ cache }) => cache.budgetBytes),
    ofServer("cache_hits_total", "Look-ups answered from the cache", ({ counters }) => counters.hits),
    ofServer("cache_misses_total", "Slices loaded into the cache", ({ counters }) => counters.misses),
    ofServer("chain_walks_total", "Slices worked out for want of a valid index", ({ counters }) => counters.walks),
    ofServer("host_reads_total", "Reads of image files", ({ counters }) => counters.hostReads),
    ofServer("host_writes_total", "Writes to image files", ({ counters }) => counters.hostWrites),
  ];
}

/** Returns the function that makes the text for one scrape. */
export function scraperOf(daemon: Daemon): () => Promise<string> {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 100 });
  const metrics = familiesOf(daemon).map(([name, help, labelNames, samples]) => {
    const settings = { name: `svd_${name}`, help, labelNames, registers: [registry] };
    return { metric: name.endsWith("_total") ? new Counter(settings) : new Gauge(settings), samples };
  });
  return () => {
    const status = daemon.status();
    for (const { metric, samples } of metrics) {
      metric.reset();
      for (const [labels, value] of samples(status)) metric.inc(labels, value);
    }
    return registry.metrics();
  };
}
