// A flow as a graph, with a node for each step and for each disk.

export interface Step {
  name: string;
  /** Of the flow file, for messages. */
  line: number;
  run: string;
  retries: number;
  /** For the step's own processes. */
  bookedBytes: number | undefined;
  reads: DiskPlan[];
  writes: DiskPlan[];
  /** What it reads or clones, each once. */
  inputs: DiskPlan[];
  /** From 1: one more than the latest stage that it has an input from. */
  stage: number;
}

export type Origin =
  { kind: "empty" } | { kind: "clone"; base: DiskPlan } | { kind: "image"; path: string; format: string | undefined };

export interface DiskPlan {
  name: string;
  line: number;
  writer: Step;
  origin: Origin;
  /** As stated. Otherwise it has the size of its origin. */
  sizeBytes: number | undefined;
  savePath: string | undefined;
  /** The steps that read or clone it, each once. */
  readers: Step[];
}

export interface Flow {
  /** As the user named it. */
  file: string;
  /** Where steps run, and relative paths start. */
  folder: string;
  /** By stage, and within one as the file has them. */
  steps: Step[];
  /** In the order of their writers. */
  disks: DiskPlan[];
}
