// The variables that a step's command mentions.
import type { Flow, Step } from "./flow.js";

export const DISK_VARIABLE = /^SVD_(?:DISK|VHOST)_(\w+)$/;

export function variablesOf({ run }: Step): string[] {
  return [...new Set([...run.matchAll(/\$\{?([A-Za-z_]\w*)/g)].map(([, name]) => name))];
}

/** Only a notice, since the shell may never expand it. */
export function noticeUnsetDisks({ file, steps }: Flow, onNotice?: (message: string) => void): void {
  for (const step of steps) {
    for (const variable of variablesOf(step)) {
      const disk = DISK_VARIABLE.exec(variable)?.[1];
      if (disk === undefined || [...step.reads, ...step.writes].some(({ name }) => name === disk)) continue;
      onNotice?.(
        `${file}:${step.line}: $${variable} is not set in '${step.name}', which neither reads nor writes ${disk}`,
      );
    }
  }
}
