/** One thing that a job does to a store, as a dry run tells it. */
export interface PlanStep {
  /** `mend` makes again one copy of an object that is stored twice. */
  action: "copy" | "delete" | "compact" | "mend";
  key: string;
  /** What is written, or freed. For `compact`, an estimate of what is freed. */
  sizeBytes: number;
}
