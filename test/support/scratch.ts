import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";

/** A folder that lasts as long as the running test. `at("x")` is a path in it, `at()` the folder. */
export function scratch() {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), "svd-")));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return (...names) => join(folder, ...names);
}
