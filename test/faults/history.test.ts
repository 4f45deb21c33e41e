// Kills, power cuts and failed calls at every point where a snapshot, a rollback, a prune or an adoption changes a name.
import { expect, test } from "vitest";
import { settleAll } from "../../driver/job.js";
import { KiB } from "../../format/units.js";
import { adopt, create, prune, rollback, snapshot, takeSnapshot } from "../../src/index.js";
import { noteSnapshot } from "../../tools/snapshot/note-writer.js";
import { filesIn, namesOf } from "../support/history.js";
import { pendingAt, replay } from "./rig/crash-states.js";
import { fill, SIZE, SMALL } from "./rig/layers.js";
import { Trial } from "./rig/trial.js";

const file = (name) => `vm@${name}.qcow2`;

/** The first snapshot is far larger than the others. */
const withSnapshots = (names) => async (at) => {
  await create(at("vm.qcow2"), { format: "qcow2", size: SIZE, options: SMALL });
  await fill(at("vm.qcow2"), [0, 200 * KiB]);
  for (const [i, name] of names.entries()) {
    await takeSnapshot(at("vm.qcow2"), { name });
    await fill(at("vm.qcow2"), [(190 + 7 * i) * KiB, 13 * KiB]);
  }
};

const besideGuest = (work) => ({
  run: ({ guest }) =>
    guest.use("vm.qcow2", async (disk) => {
      const shape = { count: 2, mostSectors: 8 };
      await guest.work(disk, 1, shape);
      await settleAll([work(disk), guest.work(disk, 6, shape)]);
      await guest.work(disk, 2, shape);
    }),
  tops: ["vm.qcow2"],
});

/** `again` is what an operator would run afterwards, and must leave the files `left`. */
const pruning = (name, had, names, live) => {
  const kept = had.filter((each) => !names.includes(each));
  return {
    name,
    prepare: withSnapshots(had),
    ...(live ? besideGuest((disk) => prune(disk, { names })) : { run: ({ at }) => prune(at("vm.qcow2"), { names }) }),
    keeps: [...(live ? [] : ["vm.qcow2"]), ...kept.map(file)],
    changes: names.map(file),
    async again(image) {
      const rest = (await namesOf(image)).filter((each) => names.includes(each));
      await prune(image, rest.length > 0 ? { names: rest } : { keepLast: 9 });
    },
    left: kept.map(file),
  };
};

const SCENARIOS = [
  {
    name: "a snapshot beside a guest",
    prepare: withSnapshots(["a"]),
    ...besideGuest((disk) => takeSnapshot(disk, { name: "b" })),
    keeps: [file("a")],
    again: (image) => takeSnapshot(image, { name: "b" }).catch((error) => expect(error.code).toBe("EXISTS")),
    left: [file("a"), file("b")],
  },
  {
    name: "a rollback",
    prepare: withSnapshots(["a", "b"]),
    run: ({ at }) => rollback(at("vm.qcow2"), "a"),
    changes: ["vm.qcow2", file("a"), file("b")],
    async again(image) {
      await rollback(image, "a");
      await prune(image, { names: (await namesOf(image)).slice(2) });
    },
    left: [file("a"), file("b")],
  },
  pruning("a prune of the oldest two", ["a", "b", "c"], ["a", "b"]),
  pruning("a prune of the only snapshot beside a guest", ["a"], ["a"], true),
  {
    name: "an adoption",
    async prepare(at) {
      await withSnapshots([])(at);
      for (const [i, [from, to]] of [
        ["vm.qcow2", "b.qcow2"],
        ["b.qcow2", "c.qcow2"],
      ].entries()) {
        await snapshot(at(from), at(to));
        await noteSnapshot(at(from), at(to));
        await fill(at(to), [i * 9 * KiB, 13 * KiB]);
      }
    },
    run: ({ at }) => adopt(at("vm.qcow2")),
    tops: ["vm.qcow2"],
    again: adopt,
  },
];

/** What a kill leaves, and what a power cut does if it loses every change, or one name, or all but one name. */
function* statesAt(start, log, moment) {
  const pending = pendingAt(log, moment);
  const names = pending.filter(({ type }) => type === "name");
  const losses = [[], pending, ...names.flatMap((name) => [[name], pending.filter((event) => event !== name)])];
  for (const lost of losses) yield replay(start, log.slice(0, moment), new Map(lost.map((event) => [event, "lost"])));
}

async function expectToFinish({ recorder: { at } }, { again, left }) {
  await again(at("vm.qcow2"));
  const files = filesIn(at).filter((name) => !name.startsWith(".svd-"));
  if (left) expect(files).toEqual(["vm.qcow2", ...left]);
  else expect([(await namesOf(at("vm.qcow2"))).length, files.includes("vm.qcow2.svd-top")]).toEqual([2, false]);
}

test.for(SCENARIOS)(
  "after a kill or a power cut during $name, every name opens, and the work can be finished",
  async (scenario) => {
    const trial = await Trial.prepare(scenario);
    const { recorder } = trial;
    await trial.run();
    const { start, log } = recorder;
    await trial.noteOutcome();
    recorder.log = [];
    recorder.hurries = true;
    const moments = [...log.keys()].filter(
      (i) => ["name", "syncFolder"].includes(log[i].type) || log[i].position === 0,
    );
    let judged = 0;
    for (const moment of [...moments.map((i) => i + 1), log.length]) {
      for (const state of statesAt(start, log, moment)) {
        recorder.restore(state);
        if (!(await trial.judge(state, { moment, finished: moment === log.length }))) continue;
        judged++;
        recorder.restore(state);
        await expectToFinish(trial, scenario);
      }
    }
    expect(judged).toBeGreaterThan(3);
  },
);

test.for(SCENARIOS)("if any one change of a name fails during $name, nothing is lost", async (scenario) => {
  const trial = await Trial.prepare(scenario);
  const { recorder } = trial;
  await trial.run();
  await trial.noteOutcome();
  for (let nth = 1; ; nth++) {
    let calls = 0;
    recorder.fault = (call) =>
      ["link", "rename", "unlink", "syncFolder"].includes(call) && ++calls === nth ? "EIO" : undefined;
    await trial.run().catch((error) => expect(error.message).toContain("input/output error"));
    recorder.fault = undefined;
    recorder.hurries = true;
    const state = recorder.present();
    await trial.judge(state, { moment: recorder.log.length });
    recorder.restore(state);
    await expectToFinish(trial, scenario);
    if (calls < nth) return expect(nth).toBeGreaterThan(3);
  }
});
