// Simulated replicas, on a simulated clock.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { inParallel } from "../../../driver/job.js";
import { SvdError } from "../../../format/error.js";
import { REPLICA_POLICIES } from "../../../repository/replica/policy.js";
import { ReplicaSet } from "../../../repository/replica/replica-set.js";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function simulate(latenciesMs, policy = REPLICA_POLICIES.latency) {
  const replicas = latenciesMs.map((latencyMs, at) => ({ location: `r${at}`, latencyMs, asked: 0, aborted: 0 }));
  let state = 0;
  const random = () => {
    state = (state + 0.618_033_988_75) % 1;
    return state;
  };
  const set = new ReplicaSet(replicas, { policy, random });
  const work = (replica, signal) =>
    new Promise((resolve, reject) => {
      replica.asked++;
      if (replica.error) return reject(replica.error);
      const abort = () => {
        clearTimeout(timer);
        replica.aborted++;
        reject(new SvdError("CANCELLED", "cancelled"));
      };
      const timer = setTimeout(() => {
        signal.removeEventListener("abort", abort);
        resolve(replica);
      }, replica.latencyMs);
      signal.addEventListener("abort", abort);
    });
  /** Makes `count` reads, and returns how long the slowest took. */
  const run = async (count, width = 8) => {
    for (const replica of replicas) replica.asked = 0;
    let slowestMs = 0;
    const reads = inParallel(Array(count), width, async () => {
      const startedMs = performance.now();
      await set.read(work);
      slowestMs = Math.max(slowestMs, performance.now() - startedMs);
    });
    await Promise.all([reads, vi.runAllTimersAsync()]);
    return slowestMs;
  };
  return { replicas, set, run };
}

test("a replica ten times slower gets few reads, and its share again when it recovers", async () => {
  const { replicas, run } = simulate([20, 20, 200]);
  await run(1000);
  expect(replicas[2].asked).toBeLessThan(80);
  expect(Math.min(replicas[0].asked, replicas[1].asked)).toBeGreaterThan(400);
  replicas[2].latencyMs = 20;
  await run(1000);
  await run(600);
  expect(replicas[2].asked).toBeGreaterThan(150);
});

test("of two equally quick replicas, the less busy one weighs more", () => {
  const [busy, idle] = REPLICA_POLICIES.latency.weigh(
    [7, 1].map((inFlight) => ({ latencyMs: 20, inFlight })),
    [],
  );
  expect(idle / busy).toBeCloseTo(4);
});

test("a replica that freezes costs a hedge, and the request that loses is withdrawn", async () => {
  const { replicas, run } = simulate([20, 20]);
  await run(100);
  replicas[0].latencyMs = 3_600_000;
  expect(await run(300)).toBeLessThan(100);
  expect(replicas[0].aborted).toBe(replicas[0].asked);
});

test("hedges stay a small share of the load, even when most reads lag", async () => {
  const { replicas, run } = simulate([20, 200, 200], { weigh: (all) => all.map(() => 1) });
  await run(1000);
  expect(replicas.reduce((sum, { asked }) => sum + asked, 0)).toBeLessThanOrEqual(1000 + 100 + 16);
});

test("a failing replica is passed over, and a read fails only when all do", async () => {
  const { replicas, run } = simulate([20, 20]);
  replicas[0].error = new SvdError("CORRUPT", "damaged");
  expect(await run(200, 1)).toBe(20);
  expect(replicas[0].asked).toBeLessThan(8);
  replicas[1].error = new SvdError("UNAVAILABLE", "down");
  await expect(run(1)).rejects.toMatchObject({ code: "UNAVAILABLE" });
});

test("a participating host leaves the replica that others depend on to them, unless it has no good choice", async () => {
  const share = async (latenciesMs) => {
    const { replicas, set, run } = simulate(latenciesMs, REPLICA_POLICIES.participatory);
    set.peers = [[10, 200].map((latencyMs) => ({ latencyMs, inFlight: 0 }))];
    await run(400, 1);
    return replicas[0].asked / 400;
  };
  expect(await share([20, 25])).toBeLessThan(0.1);
  expect(await share([20, 2000])).toBeGreaterThan(0.6);
});

test("a user's policy decides, and one that gives no usable weights is an error", async () => {
  const { replicas, run } = simulate([20, 30], {
    weigh: (all) => all.map(({ location }) => Number(location === "r1")),
  });
  await run(50);
  expect(replicas.map(({ asked }) => asked)).toEqual([0, 50]);
  await expect(simulate([1, 1], { weigh: () => [Number.NaN, 1] }).run(1)).rejects.toThrow("finite weight");
});
