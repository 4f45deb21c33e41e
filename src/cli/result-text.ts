// How commands word their results.
import { formatSize } from "../../format/size-text.js";
import type { PlanStep } from "../../repository/plan.js";

/** Lines whose cells line up. A row may have fewer cells than the first. */
export function columns(rows: string[][]): string[] {
  const widths = rows[0].map((_, column) =>
    rows.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0),
  );
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]))
      .join("  ")
      .trimEnd(),
  );
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export function describeStep({ action, key, sizeBytes }: PlanStep): string {
  return `Would ${action} ${key} (${action === "compact" ? "frees about " : ""}${formatSize(sizeBytes)})`;
}
