import { writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readFlow } from "../../flows/plan/flow-file.js";
import { Schedule } from "../../flows/schedule.js";
import { scratch } from "../support/scratch.js";

const step = fc.record({
  reads: fc.array(fc.nat(), { maxLength: 3 }),
  writes: fc.array(fc.record({ from: fc.option(fc.nat()), isSaved: fc.boolean() }), { maxLength: 2 }),
  fails: fc.constantFrom(false, false, false, false, true),
});

test("in any graph and order, a disk is there exactly while a step that can still run, or its save, needs it", () => {
  const file = scratch()("flow.json");
  const property = fc.property(
    fc.array(step, { minLength: 1, maxLength: 9 }),
    fc.infiniteStream(fc.nat()),
    (drawn, picks) => {
      const names = [];
      const model = drawn.map(({ reads, writes, fails }, n) => {
        const earlier = (pick) => (pick === null ? undefined : names[pick % names.length]);
        const disks = writes.map(({ from, isSaved }, k) => [
          `d${n}_${k}`,
          { size: "1M", from: earlier(from), save: isSaved ? `${n}_${k}.qcow2` : undefined },
        ]);
        const read = reads.flatMap((pick) => earlier(pick) ?? []);
        const needs = [...read, ...disks.flatMap(([, { from }]) => from ?? [])];
        names.push(...disks.map(([name]) => name));
        return { text: { name: `s${n}`, run: "true", reads: read, writes: Object.fromEntries(disks) }, needs, fails };
      });
      // The order of the file must not matter.
      writeFileSync(file, JSON.stringify({ steps: model.map(({ text }) => text).reverse() }));
      const schedule = new Schedule(readFlow(file));

      const [there, written, saving, started] = [new Set(), new Set(), new Set(), new Set()];
      const unfinished = new Set(model);
      const underWay = [];
      for (;;) {
        for (let next = schedule.take(); next; next = schedule.take()) {
          const each = model[Number(next.name.slice(1))];
          expect(started.has(each)).toBe(false);
          started.add(each);
          underWay.push({ step: next, each });
        }
        for (const each of unfinished) expect(started.has(each)).toBe(each.needs.every((name) => written.has(name)));
        if (underWay.length === 0) break;

        const [{ step, each, saved }] = underWay.splice(picks.next().value % underWay.length, 1);
        unfinished.delete(each);
        saving.delete(saved?.name);
        for (const disk of step && !each.fails ? step.writes : []) {
          for (const set of [there, written]) set.add(disk.name);
          if (disk.savePath) underWay.push({ saved: disk }) && saving.add(disk.name);
        }
        const freed = saved ? schedule.saveEnded(saved) : each.fails ? schedule.failed(step) : schedule.succeeded(step);
        for (const { name } of freed) expect(there.delete(name)).toBe(true);

        const mayCome = (name) => written.has(name) || [...unfinished].some(({ text }) => name in text.writes);
        for (const other of unfinished) if (!other.needs.every(mayCome)) unfinished.delete(other);
        const isNeeded = (name) => saving.has(name) || [...unfinished].some(({ needs }) => needs.includes(name));
        expect([...there].sort()).toEqual([...written].filter(isNeeded).sort());
      }
      expect([there.size, unfinished.size]).toEqual([0, 0]);
    },
  );
  fc.assert(property, { numRuns: 150 });
});
