// Prometheus metrics. The request path keeps plain counters, and they are copied here at each scrape.
import { Counter, collectDefaultMetrics, Gauge, Registry } from "prom-client";
import { repositoryCounters } from "../../driver/counters.js";
import type { ExportStatus, ServerStatus } from "../../tools/control/api.js";
import { LATENCY_BOUNDS } from "../latencies.js";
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

function ofTiers(key: "hits" | "misses", help: string): Family {
  const samples = (): Sample[] =>
    Object.entries(repositoryCounters.tiers).map(([tier, counts]) => [{ tier }, counts[key]]);
  return [`repository_cache_${key}_total`, help, ["tier"], samples];
}

function ofReplicas(key: "hits" | "failures", help: string): Family {
  // An S3 address may carry settings, which are nobody's business here.
  const samples = (): Sample[] =>
    [...repositoryCounters.replicas].map(([location, counts]) => [
      { replica: location.replace(/^(s3:.*?)\?.*/is, "$1") },
      counts[key],
    ]);
  return [`repository_replica_${key}_total`, help, ["replica"], samples];
}

const LATENCY = "svd_export_request_duration_seconds";

/** prom-client's histogram takes single observations only, and is too slow for each request. So this writes the text. */
function latencyText(daemon: Daemon): string {
  const lines = [
    `# HELP ${LATENCY} Time from starting on a request to having its answer`,
    `# TYPE ${LATENCY} histogram`,
  ];
  for (const { exported } of daemon.exports.all()) {
    const name = exported.name.replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n");
    for (const [operation, { counts, totalMs }] of Object.entries(exported.latencies)) {
      const labels = `export="${name}",operation="${operation}"`;
      let count = 0;
      for (const [bucket, bound] of [...LATENCY_BOUNDS, "+Inf"].entries()) {
        count += counts[bucket];
        lines.push(`${LATENCY}_bucket{${labels},le="${bound}"} ${count}`);
      }
      lines.push(`${LATENCY}_sum{${labels}} ${totalMs / 1000}`, `${LATENCY}_count{${labels}} ${count}`);
    }
  }
  return `${lines.join("\n")}\n`;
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
    ofTiers("hits", "Chunks found in a tier of the cache"),
    ofTiers("misses", "Chunks looked for there in vain"),
    ofReplicas("hits", "Reads that a repository or its copy answered"),
    ofReplicas("failures", "Reads that it failed"),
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
  return async () => {
    const status = daemon.status();
    for (const { metric, samples } of metrics) {
      metric.reset();
      for (const [labels, value] of samples(status)) metric.inc(labels, value);
    }
    return `${await registry.metrics()}\n${latencyText(daemon)}`;
  };
}
