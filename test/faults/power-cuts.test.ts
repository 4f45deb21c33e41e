import { appendFileSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { host } from "../../driver/host/calls.js";
import { HostFile } from "../../driver/host/file.js";
import { expectSameBytes } from "../support/bytes.js";
import { crashStates, replay } from "./rig/crash-states.js";
import { randomFor, SEED } from "./rig/random.js";
import { SCENARIOS, scenarioNamed } from "./rig/scenarios.js";
import { Trial } from "./rig/trial.js";

const STATES = Number(process.env.SVD_STATES ?? 5);
const STATES_OF_A_WORKLOAD = 200;

/** Runs a scenario, then judges power cuts until `wanted` different states have passed, or no new ones turn up. */
async function cutPower(trial, name, wanted, workload = "") {
  const { recorder } = trial;
  await trial.run({ workload });
  const { start, log } = recorder;
  const [actual, replayed] = [recorder.present(), replay(start, log)];
  expect(replayed.names, "the log misses no name").toEqual(actual.names);
  for (const [inode, { bytes }] of actual.files) expectSameBytes(replayed.files.get(inode).bytes, bytes, "the replay");
  await trial.noteOutcome();

  recorder.hurries = true;
  const counts = { states: 0, different: 0 };
  for (const { state, moment, description } of crashStates(start, log, randomFor(`${name} cuts${workload}`))) {
    if (counts.different >= wanted || counts.states++ > 3 * counts.different + 40) break;
    // The same files at a later moment owe the guest more, but a long run is after new ones.
    if (workload && trial.hasSeen(state)) continue;
    recorder.log = [];
    recorder.restore(state);
    try {
      if (await trial.judge(state, { moment, finished: moment === log.length })) counts.different++;
    } catch (cause) {
      throw new Error(`unsound after ${description}: ${cause.message}`, { cause });
    }
  }
  return counts;
}

test.for(SCENARIOS)("a power cut during %s loses nothing that was flushed", async (name) => {
  const trial = await Trial.prepare(scenarioNamed(name));
  const counts = await cutPower(trial, name, Math.min(STATES, STATES_OF_A_WORKLOAD));
  // Until a workload brings little that is new, as in a scenario without a guest.
  for (let found = counts.different; found > 40 && counts.different < STATES; counts.different += found) {
    found = (await cutPower(trial, name, STATES_OF_A_WORKLOAD, counts.different)).different;
  }
  expect(counts.different).toBeGreaterThan(1);
  const { SVD_TALLY } = process.env;
  if (SVD_TALLY) appendFileSync(SVD_TALLY, `${counts.different}\t${SEED}\t${name}\n`);
});

/** Makes one place in the source call `sync` in vain: the `nth` place in `file` to call it at all. */
function removeBarrier(file, nth) {
  const { sync } = HostFile.prototype;
  const places = [];
  const spy = vi.spyOn(HostFile.prototype, "sync").mockImplementation(function () {
    const caller = new Error().stack.split("\n").find((line) => /\/(driver|tools)\//.test(line));
    const place = caller.match(/[^/]*:\d+:\d+/)[0];
    if (place.startsWith(`${file}:`) && !places.includes(place)) places.push(place);
    return place === places[nth] ? Promise.resolve() : sync.call(this);
  });
  onTestFinished(() => spy.mockRestore());
}

test.for([
  ["between data and the tables that map it", "guest writes to an overlay", () => removeBarrier("table-updates.ts", 0)],
  ["after the tables", "guest writes to one file", () => removeBarrier("table-updates.ts", 1)],
  [
    "before a new refcount table",
    "guest writes that outgrow the refcount table",
    () => removeBarrier("allocator.ts", 0),
  ],
  ["after a moved backing name", "index, where it moves a long backing name", () => removeBarrier("layer.ts", 0)],
  ["before a new file gets its name", "convert over an existing raw file", () => removeBarrier("pending-file.ts", 0)],
  ["on the folder of a new file", "live snapshots", () => Object.assign(host, { syncFolder: async () => {} })],
])("the harness finds damage when the barrier %s is taken out", async ([, name, remove]) => {
  const trial = await Trial.prepare(scenarioNamed(name));
  remove();
  await expect(cutPower(trial, name, 2000)).rejects.toThrow(/^unsound after a cut/);
});
