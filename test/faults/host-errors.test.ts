import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { host } from "../../driver/host/calls.js";
import { closing } from "../../driver/job.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { SvdError } from "../../format/error.js";
import { convert, openDisk, snapshot } from "../../src/index.js";
import { serveDisk } from "../support/nbd.js";
import { durableState } from "./rig/crash-states.js";
import { chainOf } from "./rig/layers.js";
import { randomFor } from "./rig/random.js";
import { Recorder } from "./rig/recorder.js";
import { SCENARIOS, scenarioNamed } from "./rig/scenarios.js";
import { Trial } from "./rig/trial.js";

/** How many calls of each scenario fail, for each kind of failure. `Infinity` is each in turn. */
const SAMPLE = Number(process.env.SVD_FAULTS ?? 1);

const FAILURES = [
  // A disk stays full until someone makes room.
  { errno: "ENOSPC", code: "NO_SPACE", lasts: true, hits: /^(write|writeSync|truncate|fallocate|link|rename)$/ },
  { errno: "EIO", code: "IO", hits: /^(?!sync$)/ },
  { errno: "EMFILE", code: "LIMIT", lasts: true, hits: /^open$/ },
  { errno: "EIO", code: "IO", hits: /^sync$/, isFinal: true },
];

/** Judges the files as they are, or, with `powerCut`, only what is durable of them. */
async function judgeEnd(trial, { powerCut, ...outcome }) {
  const { recorder } = trial;
  const state = powerCut ? durableState(recorder.start, recorder.log) : recorder.present();
  if (powerCut) recorder.restore(state);
  await trial.judge(state, { moment: recorder.log.length, ...outcome });
}

async function failOneCall(trial, { errno, code, lasts, hits, isFinal }, nth, through) {
  const { recorder } = trial;
  let [calls, mended, lastHit] = [0, false, undefined];
  recorder.fault = (name) => {
    if (mended || !hits.test(name)) return undefined;
    if (++calls < nth || (calls > nth && !lasts)) return undefined;
    lastHit = name;
    return errno;
  };
  const expectTold = (error) => {
    if (!(error instanceof SvdError)) throw error;
    expect(error.code, error.message).toBe(code);
  };
  const onFailure = async (error, request) => {
    expectTold(error);
    if (isFinal) throw error;
    mended = true;
    await request().catch((again) => expect.fail(`a request failed again, with the cause gone: ${again.stack}`));
  };
  let finished = true;
  await trial.run({ onFailure, through }).catch((error) => {
    expectTold(error);
    finished = false;
  });
  recorder.fault = undefined;
  expect([...recorder.descriptors], "descriptors left open").toEqual([]);
  const halfFiles = readdirSync(recorder.at()).filter((name) => name.endsWith(".part"));
  expect(halfFiles).toEqual([]);
  // The folder is flushed after the new file has taken the old one's place.
  const undone = !finished && trial.makesFile && lastHit !== "syncFolder";
  await judgeEnd(trial, { finished, undone, powerCut: isFinal || nth % 2 === 0 });
}

/** Returns how many runs met a failure. */
async function failCalls(scenario, sample, through) {
  const trial = await Trial.prepare(scenario);
  const calls = [];
  trial.recorder.fault = (name) => void calls.push(name);
  await trial.run({ through });
  await trial.noteOutcome();
  const random = randomFor(`${scenario.name} failures`);
  let runs = 0;
  for (const failure of FAILURES) {
    const untried = calls.filter((name) => failure.hits.test(name)).map((_, i) => i + 1);
    for (let i = 0; i < sample && untried.length > 0; i++, runs++) {
      const [nth] = untried.splice(random.below(untried.length), 1);
      await failOneCall(trial, failure, nth, through).catch((cause) => {
        throw new Error(`after ${failure.errno} at call ${nth} of ${failure.hits}: ${cause.message}`, { cause });
      });
    }
  }

  trial.recorder.fault = () => "short";
  await trial.run({ through });
  trial.recorder.fault = undefined;
  await judgeEnd(trial, { finished: true, powerCut: true });
  return runs;
}

test.for(SCENARIOS)("failing and short host calls leave the files sound: %s", async (name) => {
  expect(await failCalls(scenarioNamed(name), SAMPLE)).toBeGreaterThanOrEqual(FAILURES.length);
});

test.for(["a snapshot", "convert over an existing raw file"])("each host call of %s may fail", async (name) => {
  expect(await failCalls(scenarioNamed(name), Number.POSITIVE_INFINITY)).toBeGreaterThan(20);
});

test("whichever host call fails, an NBD client gets the matching error, and goes on once it is mended", async () => {
  const through = async (disk, work) => {
    const { server, uri } = await serveDisk(disk);
    await closing(server, async () => closing(await connectNbd(uri), work));
  };
  expect(await failCalls(scenarioNamed("a few guest writes"), Number.POSITIVE_INFINITY, through)).toBeGreaterThan(20);
});

test("a live snapshot that fails after the switch says that the new top is in use", async () => {
  const recorder = new Recorder(randomFor("switch"));
  const { at } = recorder;
  await chainOf(1)(at);
  await closing(await openDisk(at("0.qcow2")), async (disk) => {
    recorder.fault = (name) => (name.startsWith("write") && disk.path === at("1.qcow2") ? "ENOSPC" : undefined);
    const told = { code: "NO_SPACE", hint: expect.stringContaining(`Writes go to ${at("1.qcow2")}`) };
    await expect(snapshot(disk, at("1.qcow2"))).rejects.toMatchObject(told);
    recorder.fault = undefined;
  });
});

test("where files cannot be made without a name, a temporary one is used and then removed", async () => {
  const { at } = new Recorder(randomFor("names"));
  host.createUnnamed = () => Promise.reject(Object.assign(new Error("no such thing here"), { code: "ENOTSUP" }));
  await chainOf(2)(at);
  await expect(convert(at("1.qcow2"), at("copy"), { signal: AbortSignal.abort() })).rejects.toThrow("cancelled");
  expect(readdirSync(at()).sort()).toEqual(["0.qcow2", "1.qcow2"]);
});
