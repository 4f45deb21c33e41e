import { readFile } from "node:fs/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import {
  beginRequest,
  forEachInTurns,
  giveWay,
  inBriefTurns,
  isTurnBrief,
  isWorkWaiting,
  shareEventLoop,
} from "../../../driver/host/event-loop.js";

const WAITS = {
  giveWay,
  shareEventLoop,
  beginRequest,
  io: () => readFile(import.meta.filename),
  immediate: () => new Promise(setImmediate),
  timer: () => new Promise((resolve) => setTimeout(resolve)),
  layers: () => forEachInTurns(Array(300).fill(0), () => {}),
};

test("every mix of waits ends, and leaves nothing waiting", async () => {
  const task = fc.record({ brief: fc.boolean(), waits: fc.array(fc.constantFrom(...Object.keys(WAITS))) });
  await fc.assert(
    fc.asyncProperty(fc.array(task, { maxLength: 5 }), async (tasks) => {
      const run = async (waits) => {
        for (const wait of waits) await WAITS[wait]();
      };
      await Promise.all(tasks.map(({ brief, waits }) => (brief ? inBriefTurns(() => run(waits)) : run(waits))));
      expect([isWorkWaiting(), isTurnBrief()]).toEqual([false, false]);
    }),
  );
});

test("work that gives way from an I/O callback lets the event loop go all the way round", async () => {
  await WAITS.io();
  const order = [];
  setImmediate(() => {
    order.push("this round");
    setImmediate(() => order.push("next round"));
  });
  await giveWay();
  expect(order).toEqual(["this round", "next round"]);
});

test("a guest's request has a whole turn beside a job, and the job's next turn is brief again", async () => {
  await inBriefTurns(async () => {
    expect(isTurnBrief()).toBe(true);
    beginRequest();
    expect(isTurnBrief()).toBe(false);
    await giveWay();
    expect(isTurnBrief()).toBe(true);
  });
});
