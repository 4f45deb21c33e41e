import fc from "fast-check";
import { expect, test } from "vitest";
import { closing } from "../../driver/job.js";
import { serve } from "../../src/index.js";
import { makeMixedChain, mixedChain } from "../support/mixed-chain.js";
import { run } from "../support/process.js";
import { scratch } from "../support/scratch.js";

const depthsOf = (...server) => run("nbdinfo", ["--map=qemu:allocation-depth", ...server]);

test("allocation depths are qemu-nbd's through layers of mixed sizes and kinds", async () => {
  const property = fc.asyncProperty(mixedChain, async (recipe) => {
    const at = scratch();
    const top = (await makeMixedChain(at(), recipe)).at(-1);
    const server = await serve(top, { readOnly: true, socketPath: at("nbd.sock") });
    const ours = await closing(server, ({ uri }) => depthsOf(uri));
    expect(ours).toBe(await depthsOf("--", "[", "qemu-nbd", "-r", "-A", top, "]"));
  });
  await fc.assert(property, { numRuns: Number(process.env.SVD_RUNS ?? 8), endOnFailure: true });
});
