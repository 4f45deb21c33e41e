// Removes the declaration files that the package's entry points do not lead to.
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { resolve } from "node:path";
import ts from "typescript";

const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
const program = ts.createProgram(
  Object.values(exports).map(({ types }) => resolve(types)),
  { module: ts.ModuleKind.NodeNext, types: [], noLib: true },
);
for (const name of readdirSync("dist/types", { recursive: true })) {
  const path = resolve("dist/types", name);
  if (name.endsWith(".d.ts") && !program.getSourceFile(path)) rmSync(path);
}
