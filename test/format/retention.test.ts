import fc from "fast-check";
import { expect, test } from "vitest";
import { parseDuration } from "../../format/duration-text.js";
import { retain, rulesIn } from "../../format/retention.js";
import { backup, forgetVersions, initRepository, listVersions, openRepository } from "../../src/repository.js";
import { MemoryDisk } from "../support/memory-disk.js";
import { scratch } from "../support/scratch.js";

const DAY_MS = 86_400_000;

test("retention keeps the latest of each period that has a version", () => {
  // 1 March 2026 is a Sunday.
  const times = ["02-10T12", "02-28T01", "02-28T23", "03-01T23", "03-02T00", "03-02T09", "03-05T09"];
  const versions = times.map((text) => ({ text, time: new Date(`2026-${text}:00:00Z`) }));
  const kept = (rules) =>
    [...retain(versions, rulesIn(rules), new Date("2030-01-01"))].map(({ text }) => text).toSorted();
  expect(kept({ keepLast: 3 })).toEqual(["03-02T00", "03-02T09", "03-05T09"]);
  expect(kept({ keepDaily: 4 })).toEqual(["02-28T23", "03-01T23", "03-02T09", "03-05T09"]);
  expect(kept({ keepWeekly: 9 })).toEqual(["02-10T12", "03-01T23", "03-05T09"]);
  expect(kept({ keepLast: 2, keepWeekly: 2 })).toEqual(["03-01T23", "03-02T09", "03-05T09"]);
  expect(kept({ keepMonthly: 5 })).toEqual(["02-28T23", "03-05T09"]);
  expect(kept({ keepWithinSeconds: 3 * 86_400 })).toEqual(["03-02T09", "03-05T09"]);
  for (const keepLast of [-1, 1.5]) expect(() => kept({ keepLast })).toThrow("cannot keep");
  expect(() => kept({ keepLast: 0, keepYearly: 0 })).toThrow("keep nothing");
});

test("hours, days, months and years are those of the calendar", () => {
  const rule = fc.constantFrom(["keepHourly", 13], ["keepDaily", 10], ["keepMonthly", 7], ["keepYearly", 4]);
  const gaps = fc.array(fc.oneof(fc.nat(3_600_000), fc.nat(DAY_MS), fc.nat(200 * DAY_MS)), { maxLength: 40 });
  fc.assert(
    fc.property(gaps, rule, fc.integer({ min: 1, max: 9 }), (steps, [name, digits], count) => {
      let at = Date.UTC(2020, 0);
      const versions = steps.map((step) => {
        at += step;
        return { time: new Date(at) };
      });
      const lastOfEach = new Map(versions.map((version) => [version.time.toISOString().slice(0, digits), version]));
      expect([...retain(versions, { [name]: count })].reverse()).toEqual([...lastOfEach.values()].slice(-count));
    }),
  );
});

test.for([365, -20_000])("a backup with the clock %d days off costs a rule one place, for a while", async (off) => {
  const location = scratch()("repo");
  await initRepository(location);
  const repository = await openRepository(location);
  const today = Date.now() - 30 * DAY_MS;
  const daysAfter = async (day, rules) => {
    await backup(new MemoryDisk(Buffer.alloc(4096, 1)), repository, {
      name: "vm",
      time: new Date(today + day * DAY_MS),
    });
    await forgetVersions(repository, "vm", rules);
    return (await listVersions(repository)).map(({ created }) => (created - today) / DAY_MS);
  };
  for (const day of [1, 2]) await daysAfter(day, { keepDaily: 4 });
  expect(await daysAfter(off, { keepWithinSeconds: 7 * 86_400 })).toEqual([1, 2, off]);
  expect(await daysAfter(3, { keepDaily: 4 })).toEqual([1, 2, off, 3]);
  for (const day of [4, 5]) await daysAfter(day, { keepDaily: 4 });
  expect(await daysAfter(6, { keepDaily: 4 })).toEqual([3, 4, 5, 6]);
  await repository.close();
});

test("a length of time has units, and an m that could be months is refused", () => {
  expect(["90s", " 1m", "1.5h", "1d 12h", "1mo1min"].map((text) => parseDuration(text, "time"))).toEqual([
    90, 60, 5400, 129_600, 2_678_460,
  ]);
  for (const text of ["", "7", "0s", "-1d", "1x", "d", "1d2", "1M"]) {
    expect(() => parseDuration(text, "time")).toThrow("invalid time");
  }
  expect(() => parseDuration("6m", "time", { monthsAreLikely: true })).toThrow("invalid time");
});
