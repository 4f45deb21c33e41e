// The predictors, their history, and the memory that they lend.
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { MemoryBudget } from "../../flows/memory-budget.js";
import { readFlow } from "../../flows/plan/flow-file.js";
import { graphFeatures, lastReaders } from "../../flows/predict/features.js";
import { Forecasts } from "../../flows/predict/forecasts.js";
import { addToHistory, readHistory } from "../../flows/predict/history.js";
import { isGoodEnough, train } from "../../flows/predict/predictor.js";
import { FlowDisk } from "../../flows/space/flow-disk.js";
import { openScratchFile } from "../../flows/space/scratch-file.js";
import { Space } from "../../flows/space/space.js";
import { MiB } from "../../format/units.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { flowFolder, io, runIn } from "../support/flows.js";
import { scratch } from "../support/scratch.js";

const FIXTURE = "test/fixtures/flow-history-v1";
const scored = (...shortfalls) => shortfalls.map((under) => ({ features: {}, actual: 5 + under, predicted: 5 }));
const times = (count, value) => Array(count).fill(value);

test.for([
  [false, times(4, 0)],
  [true, times(5, 0)],
  [true, [...times(9, -2), 1]],
  [false, [...times(8, 0), 1]],
  [false, [...times(9, 0), 2]],
  [true, [...times(18, 0), 1, 3]],
])("good enough is %s with the shortfalls %j", ([expected, shortfalls]) => {
  expect(isGoodEnough(scored(...shortfalls))).toBe(expected);
});

test("a tree answers with the higher class unless that is rare, and a case that it put too low counts threefold", () => {
  const low = { features: { size: 1 }, actual: 2, predicted: 2 };
  const [foreseen, missed] = [9, 2].map((predicted) => ({ ...low, actual: 9, predicted }));
  expect(train([...times(5, low), foreseen])({ size: 1 })).toBe(9);
  expect(train([...times(20, low), foreseen])({ size: 1 })).toBe(2);
  expect(train([...times(20, low), missed])({ size: 1 })).toBe(9);
});

test("a disk's features follow the graph, and its clones", () => {
  const at = flowFolder([
    { name: "a", run: "x", writes: { base: { size: "1M" } } },
    { name: "b", run: "x", writes: { clone: { from: "base" } } },
    { name: "c", run: "x", reads: ["base", "clone"], writes: { log: { size: "1M" } } },
    { name: "d", run: "x", reads: ["clone", "log"] },
  ]);
  const flow = readFlow(at("flow.yaml"));
  const [base] = flow.disks;
  expect(graphFeatures(flow, base, lastReaders(flow).get(base))).toEqual({
    ...{ stage: 1, readers: 2, readersInputs: 3 },
    ...{ distance: 3, longestPath: 3 },
  });
});

test("forecasts learn from sizes and parameters, count only once they are good, and end with the command", async () => {
  const step = { name: "a", run: "pack -$LEVEL", writes: { a: { size: "1M" } } };
  const at = flowFolder([step]);
  onTestFinished(vi.unstubAllEnvs);
  const runOnce = async (inputMib, level) => {
    vi.stubEnv("LEVEL", level);
    const flow = readFlow(at("flow.yaml"));
    const forecasts = new Forecasts(flow, readHistory(at("history")));
    const ofStep = forecasts.ofStep(flow.steps[0], { inputBytes: inputMib * MiB });
    const ofDisk = forecasts.ofDisk(flow.disks[0]);
    ofStep.learn((inputMib + (level === "best" ? 160 : 0)) * MiB, level === "best" ? 0.1 : 0.9);
    ofDisk.learn(inputMib / 2);
    await addToHistory(at("history"), forecasts.news);
    return { peakMib: ofStep.peakBytes && ofStep.peakBytes / MiB, ...ofDisk.placement };
  };
  const UNTRAINED = { peakMib: undefined, lifetime: 1, gainsFromMemory: true };
  const cases = [32, 128].flatMap((size) => ["fast", "best"].map((level) => [size, level]));
  for (let n = 0; n < 28; n++) {
    const forecast = await runOnce(...cases[n % 4]);
    if (n < 5) expect(forecast).toEqual(UNTRAINED);
  }
  expect(await runOnce(30, "fast")).toEqual({ peakMib: 32 + 16, lifetime: 6, gainsFromMemory: true });
  expect(await runOnce(120, "best")).toEqual({ peakMib: 128 + 160 + 16, lifetime: 8, gainsFromMemory: false });
  expect(readFileSync(at("history"), "utf8")).not.toMatch(/best|pack/);

  writeFileSync(at("flow.yaml"), JSON.stringify({ steps: [{ ...step, run: "other -$LEVEL" }] }));
  expect(await runOnce(120, "best")).toMatchObject({ peakMib: undefined, gainsFromMemory: true });
});

test("disks borrow what a step is predicted not to use, and spill when it needs more", async () => {
  const space = new Space(openScratchFile(scratch()()));
  const budget = new MemoryBudget(space, 10 * MiB);
  const reservation = await budget.reserve(8 * MiB, 2 * MiB);
  const disk = new FlowDisk(space, 10 * MiB, { lifetime: 1, gainsFromMemory: true });
  await disk.write(0, noise(10 * MiB));
  const inMemoryAfter = async (peakBytes) => {
    reservation.observe(peakBytes);
    await space.settle();
    return space.inMemory.bytes / MiB;
  };
  expect([await inMemoryAfter(2 * MiB), await inMemoryAfter(3 * MiB), await inMemoryAfter(9 * MiB)]).toEqual([8, 2, 0]);
  expectSameBytes(await readDisk(disk), noise(10 * MiB));
  budget.close();
  await space.close();
});

/** The fixture's history is of eight runs of its flow, whose step took under 16 MiB. */
function fixtureFolder() {
  const at = flowFolder(readFileSync(`${FIXTURE}/flow.yaml`, "utf8"));
  copyFileSync(`${FIXTURE}/history.json`, at("history"));
  return at;
}

test("a history of version 1 is heeded; a prediction that proves wrong costs no data, and is learnt from", async () => {
  const at = fixtureFolder();
  const reserved = async () => (await runIn(at, { memoryBytes: 256 * MiB })).steps[0].reservedBytes / MiB;
  writeFileSync(at("step.sh"), "");
  expect(await reserved()).toBe(32);

  // It holds 48 MB until svd has had the time to see that, many times over.
  const hog = `awk 'BEGIN { s = "xxx"; for (i = 0; i < 24; i++) s = s s; system("sleep 1") }'`;
  writeFileSync(at("step.sh"), `${io("a", "write -P 5 0 4M")}\n${hog}`);
  const { state, steps, space } = await runIn(at, { memoryBytes: 256 * MiB });
  expect([state, steps[0].reservedBytes, space.peakScratchBytes]).toEqual(["succeeded", 256 * MiB, 4 * MiB]);
  expect(space.peakMemoryBytes).toBeGreaterThan(0);
  expectSameBytes(readFileSync(at("a.raw")), Buffer.alloc(4 * MiB, 5));

  writeFileSync(at("step.sh"), "");
  expect(await reserved()).toBe(256);
  expect(readHistory(at("history")).steps[0].memory).toHaveLength(11);
});

test.for([
  ["cut short", (text) => text.slice(0, 200), /is damaged, and starts anew/],
  ["zeroes", (text) => "\0".repeat(text.length), /is damaged, and starts anew/],
  ["wrong in one value", (text) => text.replace('"actual":1', '"actual":"x"'), /is damaged, and starts anew/],
  ["of a later version", (text) => text.replace('"version":1', '"version":2'), /needs a newer svd/, true],
  ["another file", () => "steps: []", /is not a flow's history, so this run is not remembered/, true],
])("with a history that is %s, the booking counts", async ([, spoil, notice, isKept]) => {
  const at = fixtureFolder();
  const spoilt = spoil(readFileSync(at("history"), "utf8"));
  writeFileSync(at("history"), spoilt);
  writeFileSync(at("step.sh"), "");
  const { state, steps, notices } = await runIn(at);
  expect([state, steps[0].reservedBytes, notices]).toEqual(["succeeded", 256 * MiB, [expect.stringMatching(notice)]]);
  if (isKept) expect(readFileSync(at("history"), "utf8")).toBe(spoilt);
  else expect(readHistory(at("history")).steps[0].memory).toHaveLength(1);
});

test("a history that cannot be written is only a notice", async () => {
  const at = flowFolder([{ name: "a", run: "touch folder" }]);
  const { state, notices } = await runIn(at, { historyPath: at("folder/history") });
  expect([state, notices]).toEqual(["succeeded", [expect.stringMatching(/folder.*not remembered/)]]);
});
