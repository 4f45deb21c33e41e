// Bundles the CLI and the library. Each command is a chunk of its own, loaded on demand.
import { chmodSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { basename } from "node:path";
import { build } from "esbuild";

const { dependencies, version } = JSON.parse(readFileSync("package.json", "utf8"));

// A worker thread's entry point is named NAME.worker.ts, and becomes dist/NAME.worker.js.
const workers = ["tools", "repository", "driver"]
  .flatMap((folder) => readdirSync(folder, { recursive: true }).map((file) => `${folder}/${file}`))
  .filter((file) => file.endsWith(".worker.ts"))
  .map((file) => [basename(file, ".ts"), file]);

// Importing a built-in module runs all its lazy getters, which load Web Crypto, streams and more at every start.
const lazyBuiltins = {
  name: "lazy-builtins",
  setup(bundler) {
    bundler.onResolve({ filter: /^node:/ }, ({ path, kind }) =>
      // A dynamic import of the stand-in would have no named exports.
      kind === "import-statement" ? { path, namespace: "builtin", sideEffects: false } : { path, external: true },
    );
    bundler.onLoad({ filter: /./, namespace: "builtin" }, ({ path }) => ({
      contents: `module.exports = process.getBuiltinModule(${JSON.stringify(path)});`,
    }));
  },
};

rmSync("dist", { recursive: true, force: true });
await build({
  entryPoints: {
    svd: "src/cli/main.ts",
    index: "src/index.ts",
    repository: "src/repository.ts",
    ...Object.fromEntries(workers),
  },
  outdir: "dist",
  bundle: true,
  splitting: true,
  format: "esm",
  platform: "node",
  target: "node20",
  external: Object.keys(dependencies),
  define: { SVD_VERSION: JSON.stringify(version) },
  plugins: [lazyBuiltins],
  logLevel: "error",
});
chmodSync("dist/svd.js", 0o755);
