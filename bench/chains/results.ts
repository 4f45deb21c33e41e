import { type Spread, spreadOf } from "../measure.js";

export interface Result extends Spread {
  measure: string;
  unit: string;
  /** Who was measured. */
  subject: string;
  depth: number;
  /** The peer's flags that did best. */
  settings?: string;
  outOfTime?: boolean;
}

export interface Session {
  folder: string;
  rounds: number;
  /** Of each fio run. */
  seconds: number;
  full: boolean;
  results: Result[];
}

/** NaN among the samples stands for a run that ran out of time. */
export function record(session: Session, about: Omit<Result, keyof Spread>, samples: readonly number[]): void {
  const outOfTime = samples.some(Number.isNaN);
  session.results.push({ ...about, ...spreadOf(outOfTime ? [0] : samples), ...(outOfTime && { outOfTime }) });
}
