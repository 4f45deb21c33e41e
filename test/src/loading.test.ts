// Someone who only wants local chains loads none of the repository's code.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { CATALOG } from "../../src/cli/catalog.js";
import { makeLayers, readExport } from "../support/daemon.js";
import { run, SVD, serve, svd } from "../support/process.js";
import { scratch } from "../support/scratch.js";

/** V8's coverage names every script that a process has loaded, and the bundler heads each source with its path. */
function recorder(cwd) {
  const at = scratch();
  return {
    options: { cwd, env: { ...process.env, NODE_V8_COVERAGE: at() } },
    /** One list of sources and packages for each process or thread that has ended. */
    loaded: () =>
      readdirSync(at()).map((report) =>
        JSON.parse(readFileSync(at(report), "utf8"))
          .result.filter(({ url }) => url.startsWith("file:") && url.endsWith("js"))
          .flatMap(({ url }) => {
            const name = /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(url)?.[1];
            return name ?? readFileSync(fileURLToPath(url), "utf8").match(/(?<=^\/\/ )\S+\.ts$/gm) ?? [];
          }),
      ),
  };
}

const ofRepository = (name) => /^(repository\/|tools\/(backup|publish|repository)|@aws-sdk|@smithy|@redis)/.test(name);
const ofFlows = (name) => /^(flows\/|yaml$|ml-)/.test(name);

const LOCAL = [
  "create -f qcow2 new 1M",
  "convert -O qcow2 c flat",
  "dd if=c of=part count=1",
  "resize new 2M",
  "amend -o lazy_refcounts=on new",
  "bitmap --add new bits",
  "snapshot new --name a",
  "history new",
  "rollback new a",
  "prune new --keep-last 1",
  "adopt new",
  "snapshot c d",
  "index d",
  "info d",
  "check d",
  "map d",
  "compare d flat",
  "diff a d",
  "measure d",
  "tree",
  "commit d",
  "drop b --from d",
  "rebase -b a -F qcow2 d",
  "stream d",
  "completion",
  "stand-in bin",
  "status --control ctl.sock",
];

test("no local command, nor a server of local chains, loads the repository, the AWS SDK, the Redis client or flows", async () => {
  const { "Back up and publish": _, "Build and test images": __, ...groups } = CATALOG;
  const names = Object.values(groups).flatMap(Object.keys);
  expect([...new Set(["serve", ...LOCAL.map((line) => line.split(" ")[0])])].sort()).toEqual(names.sort());

  const at = scratch();
  await makeLayers(at, "a", "b", "c");
  await makeLayers(at, "base", "served");
  const { options, loaded } = recorder(at());
  const server = await serve(["-k", "nbd.sock", "--control", "ctl.sock", "served"], options);
  await readExport(server.uri);
  for (const line of LOCAL) await svd(line.split(" "), options);
  await server.stop();
  const all = loaded().flat();
  expect(all).toEqual(expect.arrayContaining(names.map((name) => `src/cli/commands/${name}.ts`)));
  expect(all.filter(ofRepository)).toEqual([]);
  expect(all.filter(ofFlows)).toEqual([]);
});

test("nor does the main entry of the library", async () => {
  const { options, loaded } = recorder();
  await run(process.execPath, [SVD.replace(/svd\.js$/, "index.js")], options);
  expect(loaded().flat()).toContain("tools/open/open.ts");
  expect(loaded().flat().filter(ofRepository)).toEqual([]);
  expect(loaded().flat().filter(ofFlows)).toEqual([]);
});

test("a flow loads its own code, but not the repository", async () => {
  const at = scratch();
  writeFileSync(at("flow.yaml"), "steps: [{ name: a, run: exit 0, writes: { a: { size: 1M, save: a.qcow2 } } }]");
  const { options, loaded } = recorder(at());
  await svd(["flow", "run", "--history", "history", "flow.yaml"], options);
  expect(loaded().flat().filter(ofFlows)).toEqual(expect.arrayContaining(["flows/run.ts", "yaml"]));
  expect(loaded().flat().filter(ofRepository)).toEqual([]);
});

test("a repository in a folder loads its own code, but neither client", async () => {
  const { options, loaded } = recorder(scratch()());
  await svd(["repo", "init", "r"], options);
  const names = loaded().flat().filter(ofRepository);
  expect(names).toContain("repository/config.ts");
  expect(names.filter((name) => name.startsWith("@"))).toEqual([]);
});
