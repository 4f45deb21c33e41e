// What a run tells its caller. Times are seconds, and those named `…At` count from the start of the run.

export interface StepReport {
  name: string;
  state: "succeeded" | "failed" | "cancelled" | "skipped";
  attempts: number;
  startedAt?: number;
  /** Of all attempts. The rest is of the last. */
  seconds?: number;
  exitCode?: number;
  error?: string;
  peakMemoryBytes?: number;
  /** What was kept from the disks for it, by its end. */
  reservedBytes?: number;
  ioShare?: number;
}

export interface DiskReport {
  name: string;
  sizeBytes: number;
  createdAt: number;
  freedAt?: number;
  /** The data that no other disk still shared by then. */
  freedBytes?: number;
  saved?: string;
  /** Why it could not be saved. */
  error?: string;
}

export interface FlowReport {
  state: "succeeded" | "failed" | "cancelled";
  seconds: number;
  steps: StepReport[];
  /** Those whose writers succeeded. */
  disks: DiskReport[];
  space: {
    peakBytes: number;
    peakMemoryBytes: number;
    peakScratchBytes: number;
    /** Of whole blocks, as are the peaks. */
    byteSeconds: number;
    /** Of the clusters in use. */
    dataByteSeconds: number;
    /** The same, had no disk been freed before the end. */
    dataByteSecondsIfKept: number;
  };
}

export type FlowEvent =
  | { kind: "started"; step: StepReport }
  | { kind: "retrying"; step: StepReport }
  | { kind: "ended"; step: StepReport; endedCount: number; stepCount: number }
  | { kind: "saved"; disk: DiskReport }
  | { kind: "freed"; disk: DiskReport };
