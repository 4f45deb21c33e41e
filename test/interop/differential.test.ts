// Each step runs one command line through svd and through qemu-img, on two copies of a folder, and compares
// all that comes of it. The run then goes on in either copy, so each program also meets what the other wrote.
import { existsSync, mkdirSync, rmSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { guestChange, ioCommand } from "../support/mixed-chain.js";
import { attempt, attemptSvd, run, svd } from "../support/process.js";
import { COMMANDS, imageOptions } from "../support/qemu-commands.js";
import { scratch } from "../support/scratch.js";

const HOST_KEYS = ["actual-size", "image-end-offset", "fragmented-clusters", "date-sec", "date-nsec", "svd"];
const parse = (text) => JSON.parse(text, (key, value) => (HOST_KEYS.includes(key) ? undefined : value));

/**
 * Where svd holds data and QEMU, for the same content, holds none or lets a lower layer show. How zeroes are marked is
 * each program's own choice, and holes in a raw layer are the host's.
 */
function extraData(ours, theirs, chain, slackBytes) {
  const starts = new Set([...ours, ...theirs].map(({ start }) => start));
  return [...starts].filter((start) => {
    const [mine, reference] = [ours, theirs].map((map) => map.findLast((entry) => entry.start <= start));
    if (!mine.data || chain[mine.depth].format === "raw") return false;
    const length = Math.min(mine.start + mine.length, reference.start + reference.length) - start;
    return length >= slackBytes && !(reference.data && reference.depth <= mine.depth);
  });
}

async function compareImage(name, ours, theirs, { slackBytes = 0 }) {
  const inOurs = (...args) => run("qemu-img", args, { cwd: ours });
  const inTheirs = (...args) => run("qemu-img", args, { cwd: theirs });
  const [info, map] = [
    ["info", "--output=json", "--backing-chain", name],
    ["map", "--output=json", name],
  ];
  const [ourInfo, theirInfo, ourMap, theirMap, theirMapOfOurs] = (
    await Promise.all([
      svd(info, { cwd: ours }),
      inTheirs(...info),
      svd(map, { cwd: ours }),
      inTheirs(...map),
      inOurs(...map),
    ])
  ).map((text, i) => (i < 2 ? parse(text) : JSON.parse(text)));
  expect(ourInfo).toEqual(theirInfo);
  await inOurs("compare", name, `${theirs}/${name}`);
  expect(ourMap).toEqual(theirMapOfOurs);
  expect(extraData(ourMap, theirMap, theirInfo, slackBytes)).toEqual([]);
  if (theirInfo[0].format === "qcow2") await inOurs("check", name);
  return { name, ...theirInfo[0], chain: theirInfo.map(({ filename }) => filename) };
}

const step = fc.record({
  command: fc.constantFrom(...Object.keys(COMMANDS), "create", "resize", "rebase", "commit", "convert"),
  dice: fc.array(fc.noBias(fc.nat(839)), { minLength: 8, maxLength: 8 }),
  options: imageOptions,
  changes: fc.array(guestChange, { minLength: 1, maxLength: 4 }),
  goOnWithTheirs: fc.constantFrom(false, false, true),
});

test("svd and qemu-img make the same of any sequence of commands", async () => {
  const at = scratch();
  const property = fc.asyncProperty(fc.array(step, { minLength: 12, maxLength: 12 }), async (steps) => {
    let [ours, theirs] = [at("a"), at("b")];
    rmSync(ours, { recursive: true, force: true });
    mkdirSync(ours);
    const images = new Map();
    const history = [];
    for (const [number, { command, dice, options, changes, goOnWithTheirs }] of steps.entries()) {
      const rolls = [...dice];
      const pick = (choices) => choices[rolls.pop() % choices.length];
      const plan = COMMANDS[number < 2 ? "create" : command]({ images: [...images.values()], pick, options, number });
      if (!plan) continue;
      rmSync(theirs, { recursive: true, force: true });
      await run("cp", ["-r", ours, theirs]);
      history.push(plan.args.join(" "));
      try {
        const [mine, reference] = await Promise.all([
          attemptSvd(plan.args, { cwd: ours }),
          // A copy has other holes, which `measure` would count.
          attempt("qemu-img", plan.args, { cwd: plan.changes.length > 0 ? theirs : ours }),
        ]);
        expect(mine.code, `exit code (${mine.stderr}${reference.stderr})`).toBe(reference.code);
        if (plan.output === "text") expect(mine.stdout).toBe(reference.stdout);
        if (plan.output === "json" && reference.stdout) expect(parse(mine.stdout)).toEqual(parse(reference.stdout));
        // A command that qemu-img fails may leave half its work behind; one that svd fails must not.
        if (reference.code !== 0) {
          for (const name of plan.changes.filter((each) => images.has(each))) {
            expect(parse(await run("qemu-img", ["info", "--output=json", name], { cwd: ours }))["virtual-size"]).toBe(
              images.get(name)["virtual-size"],
            );
          }
          expect(plan.changes.filter((name) => !images.has(name) && existsSync(`${ours}/${name}`))).toEqual([]);
          continue;
        }
        for (const name of plan.changes) images.set(name, await compareImage(name, ours, theirs, plan));
      } catch (error) {
        throw new Error(`after:\n${history.join("\n")}`, { cause: error });
      }
      if (goOnWithTheirs) [ours, theirs] = [theirs, ours];
      const written = images.get(plan.changes[0]);
      if (!written) continue;
      const commands = changes.map((change) =>
        ioCommand(change, written["virtual-size"], written["cluster-size"] ?? 512),
      );
      history.push(`(${goOnWithTheirs ? "theirs" : "ours"}; qemu-io ${written.name}: ${commands.join("; ")})`);
      // QEMU refuses some compressed writes, and goes on with the rest.
      await attempt("qemu-io", ["-f", written.format, ...commands.flatMap((each) => ["-c", each]), written.name], {
        cwd: ours,
      });
    }
  });
  await fc.assert(property, { numRuns: Number(process.env.SVD_RUNS ?? 5), endOnFailure: true });
});
