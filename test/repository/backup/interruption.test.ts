// Jobs that are killed, or that meet, at every one of their store operations.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { openBackup } from "../../../repository/backup/disk.js";
import { optimizeRepository } from "../../../repository/backup/optimize.js";
import { collectGarbage, verifyRepository } from "../../../repository/maintenance.js";
import { forgetVersions, listVersions } from "../../../repository/versions.js";
import { BackupModel, chunks, span } from "../../support/backups.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { chunksOf, publishBytes } from "../../support/images.js";
import { pauseAt, pauseWhen } from "../../support/interruptions.js";

// Each job has work here: garbage of every kind, a popular set with dead chunks, and chunks that could join it.
const start = await BackupModel.create();
const old = [await start.backUp("a", chunks(span(0, 12))), await start.backUp("b", chunks(span(0, 6), span(20, 4)))];
await optimizeRepository(start.repository);
const latestOfA = await start.backUp("a", chunks(span(0, 3), span(6, 3), span(30, 3)));
await start.backUp("b", chunks(span(0, 3), span(30, 3)));
for (const { version } of old) await start.forget(version);
/** Reuses chunks of the latest backup, matches popular ones that are garbage, and adds new ones. */
const NEXT = chunks(span(0, 9), span(30, 3), span(40, 3));

const jobs = {
  backup: (model) => model.backUp("a", NEXT),
  gc: (model) => collectGarbage(model.repository, { exact: true }),
  optimize: (model) => optimizeRepository(model.repository),
  async forget(model) {
    model.expected.delete(latestOfA.version);
    const listed = await listVersions(model.repository);
    if (listed.some(({ id }) => id === latestOfA.id)) await forgetVersions(model.repository, latestOfA.version);
  },
};

/** Runs `trial(model, n)` on a fresh copy for n = 0, 1, … until it says that the job had no n-th operation. */
async function atEveryOperation(trial) {
  let operation = 0;
  while (await trial(start.fork(), operation)) operation++;
  expect(operation).toBeGreaterThan(6);
}

/** Whatever is listed must be whole, even a backup whose job never heard that it had succeeded. */
async function expectListedWhole(model) {
  for (const { name, id } of await listVersions(model.repository)) {
    const version = `${name}@${id}`;
    if (!model.expected.has(version)) model.expected.set(version, start.expected.get(version) ?? NEXT);
  }
  await model.expectAllRestore();
  expect((await verifyRepository(model.repository)).damage.flatMap(({ harms }) => harms)).toEqual([]);
}

describe.each(Object.entries(jobs))("%s", (_, job) => {
  test("killed at any store operation harms no backup, and can be run again", () =>
    atEveryOperation(async (model, n) => {
      if (!(await pauseAt(model, n, job)).paused) return false;
      await expectListedWhole(model);
      model.ageLeases();
      await job(model);
      await collectGarbage(model.repository);
      await model.expectWhole();
      expect(model.store.keys("locks/")).toEqual([]);
      return true;
    }));

  test("harms no backup when any one store operation fails", () =>
    atEveryOperation(async (model, n) => {
      let count = 0;
      const failing = model.view(() => count++ === n && Promise.reject(new Error("input/output error")));
      await job(failing).catch((error) => expect(error.message).toContain("input/output error"));
      await expectListedWhole(model);
      return count > n;
    }));
});

describe.each(["gc", "optimize"])("%s", (name) => {
  test("in the middle of a backup removes nothing that it needs, even with its parent forgotten", () =>
    atEveryOperation(async (model, n) => {
      const { paused, finish } = await pauseAt(model, n, jobs.backup);
      await jobs.forget(model);
      await jobs[name](model);
      await finish();
      await model.expectWhole();
      return paused;
    }));

  test("removes nothing that a backup needs which runs in the middle of it", () =>
    atEveryOperation(async (model, n) => {
      const { paused, finish } = await pauseAt(model, n, jobs[name]);
      await jobs.backup(model);
      await finish();
      await model.expectWhole();
      return paused;
    }));

  test("removes nothing that a backup needs which starts in the middle of it, and ends later", () =>
    atEveryOperation(async (model, n) => {
      const maintenance = await pauseAt(model, n, jobs[name]);
      const backup = await pauseWhen(
        model,
        (operation, key) => operation === "put" && /^backups/.test(key),
        jobs.backup,
      );
      await maintenance.finish();
      await backup.finish();
      await model.expectWhole();
      return maintenance.paused;
    }));

  test("disturbs neither a reader nor verify", () =>
    atEveryOperation(async (model, n) => {
      const disk = await openBackup(model.repository, "a");
      await readDisk(disk, 0, 1);
      const { paused, finish } = await pauseAt(model, n, ({ repository }) => verifyRepository(repository));
      await jobs[name](model);
      expect((await finish()).damage).toEqual([]);
      expectSameBytes(await readDisk(disk), model.expected.get(latestOfA.version));
      return paused;
    }));
});

test("a backup that stalls until gc takes it for dead fails, or else is whole", () =>
  atEveryOperation(async (model, n) => {
    const { paused, finish } = await pauseAt(model, n, jobs.backup);
    model.ageLeases();
    await jobs.gc(model);
    await finish().catch((error) => expect(error.code).toBe("CONFLICT"));
    await expectListedWhole(model);
    return paused;
  }));

test("two backups of one name at once are both whole", () =>
  atEveryOperation(async (model, n) => {
    const { paused, finish } = await pauseAt(model, n, jobs.backup);
    await model.backUp("a", chunks(span(5, 30)));
    await finish();
    await jobs.gc(model);
    await model.expectWhole();
    return paused;
  }));

test("a dry run of gc writes nothing, and names what gc then deletes and compacts", async () => {
  const [model, changed] = [start.fork(), []];
  await publishBytes(model.repository, "app", chunksOf([1]));
  await forgetVersions(model.repository, "app", { all: true });
  await model.store.delete("config.spare");
  const { repository } = model.view((operation, key) => /put|delete/.test(operation) && changed.push(key));
  const before = model.store.keys();
  const { plan, freedBytes } = await collectGarbage(repository, { graceMs: 0, dryRun: true });
  expect(changed).toEqual([]);
  const result = await collectGarbage(repository, { graceMs: 0 });
  const keysOf = (...actions) => plan.flatMap(({ action, key }) => (actions.includes(action) ? key : [])).sort();
  const gone = before.filter((key) => !model.store.objects.has(key) && !key.startsWith("popular/b/cont"));
  expect(keysOf("delete", "compact")).toEqual(gone);
  expect([keysOf("mend"), keysOf("compact").length > 0]).toEqual([["config.spare"], true]);
  expect(freedBytes / result.freedBytes).toBeCloseTo(1, 1);
});

test("one maintenance job runs at a time, and keeps its lock for as long as it lives", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval", "Date"], now: Date.now() });
  onTestFinished(() => vi.useRealTimers());
  const model = start.fork();
  const { finish } = await pauseWhen(model, (_, key) => key === "popular/", jobs.gc);
  await vi.advanceTimersByTimeAsync(2 * 3600_000);
  for (const rival of [jobs.gc, jobs.optimize, (other) => forgetVersions(other.repository, latestOfA.version)]) {
    await expect(rival(model)).rejects.toMatchObject({
      code: "LOCKED",
      message: expect.stringContaining("gc (process"),
    });
  }
  expect((await finish()).freedBytes).toBeGreaterThan(0);
});
