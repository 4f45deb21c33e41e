// Bundles the CLI and the library. Each command is a chunk of its own, loaded on demand.
import { chmodSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { basename, relative, resolve } from "node:path";
import { build } from "esbuild";

const { dependencies, version } = JSON.parse(readFileSync("package.json", "utf8"));

// A worker thread's entry point is named NAME.worker.ts, and becomes dist/NAME.worker.js.
const workers = ["server", "tools", "repository", "driver"]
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

const options = {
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
};

// esbuild makes a chunk for each set of entry points that share code, which would cut the driver into dozens of files
// to load at every start. It stays in one if every entry point imports all of it.
const CORE = "server/serve.ts";
const { inputs, outputs } = (await build({ ...options, write: false, metafile: true })).metafile;
function withImports(...files) {
  const all = new Set(files);
  for (const file of all) {
    for (const { path, kind, external } of inputs[file].imports) {
      if (kind === "import-statement" && !external) all.add(path);
    }
  }
  return all;
}
const core = withImports(CORE);
// So too for what the commands share with the CLI's start, and with each other.
const MAIN = options.entryPoints.svd;
const shell = [...withImports(MAIN, "src/cli/source-options.ts")].filter(
  (file) => file !== MAIN && file.startsWith("src/"),
);
const importers = Object.values(outputs)
  .map(({ entryPoint }) => entryPoint)
  .filter((file) => file && !core.has(file) && !file.endsWith(".worker.ts"));
const wholeCore = {
  name: "whole-core",
  setup(bundler) {
    bundler.onLoad({ filter: /\.ts$/ }, ({ path }) => {
      const file = relative(".", path);
      if (!importers.includes(file)) return undefined;
      const added = [CORE, ...(file.startsWith("src/cli/") ? shell : [])];
      const imports = added.map((each) => `import ${JSON.stringify(resolve(each))};`).join("\n");
      return { contents: `${readFileSync(path, "utf8")}\n${imports}`, loader: "ts" };
    });
  },
};

rmSync("dist", { recursive: true, force: true });
await build({ ...options, plugins: [lazyBuiltins, wholeCore] });
chmodSync("dist/svd.js", 0o755);
