import { MiB } from "../format/units.js";
import { run } from "./measure.js";

export interface FioResult {
  iops: number;
  mibPerSecond: number;
  /** Of reads, or of writes if there are no reads. */
  p99Microseconds: number;
}

interface Direction {
  iops: number;
  bw_bytes: number;
  clat_ns: { percentile?: Record<string, number> };
}

/** Runs fio's nbd engine against a server. `job` holds fio's own options, such as `rw=randread`. */
export async function fio(uri: string, job: readonly string[], seconds: number): Promise<FioResult> {
  const options = ["name=bench", "ioengine=nbd", `uri=${uri}`, "time_based", `runtime=${seconds * 1000}ms`, ...job];
  const output = await run("fio", ["--output-format=json", ...options.map((option) => `--${option}`)], seconds + 60);
  const { read, write }: Record<string, Direction> = JSON.parse(output.slice(output.indexOf("{"))).jobs[0];
  return {
    iops: read.iops + write.iops,
    mibPerSecond: (read.bw_bytes + write.bw_bytes) / MiB,
    p99Microseconds: ((read.iops > 0 ? read : write).clat_ns.percentile?.["99.000000"] ?? Number.NaN) / 1000,
  };
}
