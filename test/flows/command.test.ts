// svd flow as an operator meets it.
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { flowFolder, io, isRunning } from "../support/flows.js";
import { attempt, attemptSvd, SVD, startSvd, svd } from "../support/process.js";

const RUN = ["flow", "run", "--scratch", "scratch", "flow.yaml"];
const optionsIn = (at) => ({ cwd: at(), env: { ...process.env, TMPDIR: at("tmp"), XDG_CACHE_HOME: at("cache") } });
const leftIn = (at) => ["tmp", "scratch"].flatMap((name) => readdirSync(at(name)));
const pidsIn = (at) => readFileSync(at("pids"), "utf8").trim().split("\n");

const THREE = [
  { name: "base", run: io("root", "write 0 1M"), writes: { root: { size: "8G" } } },
  { name: "web", run: "echo out; echo err >&2", writes: { web: { from: "root", save: "web.qcow2" } } },
  { name: "test", run: "true", reads: ["web", "root"] },
];

test("check draws the graph, with where each disk is freed", async () => {
  const at = flowFolder(THREE);
  expect(await svd(["flow", "check", "flow.yaml"], optionsIn(at))).toBe(`stage 1
  base
  └─ writes root (8 GiB)
stage 2
  web
  └─ writes web (8 GiB, from root), saved as web.qcow2
stage 3
  test
  ├─ reads web
  ├─ reads root
  ├─ frees root (also waits for web)
  └─ frees web (also waits for its save)
`);
  const { disks } = JSON.parse(await svd(["flow", "check", "--output=json", "flow.yaml"], optionsIn(at)));
  expect(disks[0]).toEqual({ name: "root", sizeBytes: 2 ** 33, freedAfter: ["web", "test"] });
});

test("a run labels output, ends with a report, and leaves only its images and its history", async () => {
  const at = flowFolder(THREE);
  const { code, stdout, stderr } = await attemptSvd(RUN, optionsIn(at));
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(/^\[web\] out\nSTEP +STATE.*\ntest +succeeded +1 .*Saved web as web.qcow2.*flow succeeded/s);
  expect(stderr).toMatch(/^\[web\] err\nsvd: web: succeeded after .* \(2 of 3\)$/m);

  const json = await attemptSvd([...RUN, "--output=json"], optionsIn(at));
  expect(JSON.parse(json.stdout)).toMatchObject({ state: "succeeded", disks: [{}, { saved: at("web.qcow2") }] });
  expect(json.stderr).toContain("[web] out\n");
  expect(leftIn(at)).toEqual([]);
  const [history] = readdirSync(at("cache/svd/flows"));
  expect(JSON.parse(readFileSync(at("cache/svd/flows", history), "utf8")).steps[0].memory).toHaveLength(2);
});

test("a failure names the step, even with -q, and leaves nothing", async () => {
  const at = flowFolder([THREE[0], { name: "bad", run: "echo why >&2; kill -SEGV $$", reads: ["root"] }]);
  expect(await attemptSvd([...RUN, "-q", "--memory=0"], optionsIn(at))).toMatchObject({
    code: 1,
    stdout: "",
    stderr: "[bad] why\nsvd: flow.yaml: step 'bad' failed: killed by SIGSEGV\n",
  });
  expect(leftIn(at)).toEqual([]);
});

test.for([
  [["--jobs=0"], "--jobs is a whole number"],
  [["--memory=much"], "invalid memory 'much'"],
  [["--scratch=a/b/c"], "svd: a/b/c: "],
  [[], "svd: flow.yaml:2: unknown key 'raeds' in a step\n     Did you mean reads?\n", ", raeds: a"],
])("nothing runs with %j: %s", async ([flags, reason, more = ""]) => {
  const at = flowFolder(`steps:\n- { name: a, run: touch ran${more} }`);
  const { code, stderr } = await attemptSvd(["flow", "run", ...flags, "flow.yaml"], optionsIn(at));
  expect([code, existsSync(at("ran")), leftIn(at)]).toEqual([1, false, []]);
  expect(stderr).toContain(reason);
});

test("a flow that comes through a pipe runs in the working folder", async () => {
  const at = flowFolder([{ name: "a", run: "touch ran" }]);
  const line = `cat flow.yaml | "${process.execPath}" "${SVD}" flow run /dev/stdin`;
  const { code, stderr } = await attempt("sh", ["-c", line], optionsIn(at));
  expect([code, existsSync(at("ran")), readdirSync(at("cache/svd/flows")).length], stderr).toEqual([0, true, 1]);
});

/** Its second step has a child, and a daemon outside its process group. It waits until there is a file `go`. */
async function startStalled(before = "") {
  const at = flowFolder([
    THREE[0],
    {
      name: "slow",
      run: `[ ! -e go ] || exit 0; ${before}
        sleep 200 & echo $$ >>pids; echo $! >>pids
        setsid sh -c 'echo $$ >>pids; echo ready; exec sleep 200' &
        until [ -e go ]; do sleep 0.05; done`,
      retries: 3,
      writes: { web: { from: "root", save: "web.qcow2" } },
    },
  ]);
  const first = startSvd([...RUN, "--memory=0", "--output=json"], optionsIn(at));
  await first.waitFor(/\[slow\] ready/);
  return { at, first };
}

test.for([
  ["SIGINT", 130, "trap 'exit 0' TERM"],
  ["SIGTERM", 143, "trap '' TERM"],
])("%s ends every process, saves nothing and leaves nothing (%i, %s)", async ([signal, code, trap]) => {
  const { at, first } = await startStalled(trap);
  const ended = await first.stop(signal);
  expect(ended.code).toBe(code);
  expect(JSON.parse(ended.stdout)).toMatchObject({
    state: "cancelled",
    steps: [{ state: "succeeded" }, { state: "cancelled", attempts: 1 }],
  });
  expect(pidsIn(at).map(isRunning)).toEqual([false, false, false]);
  expect([leftIn(at), existsSync(at("web.qcow2"))]).toEqual([[], false]);
});

test("after kill -9 the step dies, and the next run removes the rest", async () => {
  const { at, first } = await startStalled();
  await first.stop("SIGKILL");
  await expect.poll(() => pidsIn(at).map(isRunning), { timeout: 60_000 }).toEqual([false, false, true]);
  expect(leftIn(at)).toEqual([expect.stringMatching(/^svd-flow-/)]);
  writeFileSync(at("go"), "");
  await svd(RUN, optionsIn(at));
  expect([pidsIn(at).filter(isRunning), leftIn(at)]).toEqual([[], []]);
});

test("a second run leaves one that is under way alone, and both are remembered", async () => {
  const { at, first } = await startStalled("[ ! -e pids ] || exit 0");
  await svd(RUN, optionsIn(at));
  expect(pidsIn(at).map(isRunning)).toEqual([true, true, true]);
  writeFileSync(at("go"), "");
  expect(await first.exited).toMatchObject({ code: 0 });
  const [history] = readdirSync(at("cache/svd/flows"));
  expect(JSON.parse(readFileSync(at("cache/svd/flows", history), "utf8")).steps[1].memory).toHaveLength(2);
  expect(leftIn(at)).toEqual([]);
});
