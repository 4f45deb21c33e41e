// npx tsx bench/micro.ts: the three steps that depth must not slow down, at 2 and at 1,000 layers.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import benny from "benny";
import { BackingMap } from "../driver/index/backing-map.js";
import { findIndex, subjectOf, Walk } from "../driver/index/walk.js";
import { Run } from "../format/qcow2/table-entry.js";
import { KiB, MiB } from "../format/units.js";
import { openChain } from "../tools/open/open.js";
import { generateChain } from "./generate-chain.js";

const SIZE = 32 * MiB;
const folder = mkdtempSync(join(tmpdir(), "svd-micro-"));
try {
  for (const depth of [2, 1000]) {
    const chain = await openChain(await generateChain({ folder: join(folder, String(depth)), depth, size: SIZE }), {
      readOnly: true,
    });
    const subject = subjectOf(chain.state.stack.layers, depth - 1);
    const index = await findIndex(subject, depth - 1);
    const map = new BackingMap(subject, chain.pool.cache, () => {});
    await map.pin(0);
    const nextSnapshot = await Walk.survey({ ...subject, position: depth }, index);
    const run = new Run();
    let offset = 0;
    const options = { maxTime: 1 };
    await benny.suite(
      `${depth} layers`,
      benny.add(
        "lookup in a cached slice",
        () => {
          offset = (offset + 68 * KiB) % SIZE;
          map.lookup(offset, run);
        },
        options,
      ),
      benny.add("load and check a slice", async () => void (await index?.slice(0)), options),
      benny.add("copy a slice forward", async () => void (await nextSnapshot.slice(0)), options),
      benny.cycle(),
    );
    await chain.close();
  }
} finally {
  rmSync(folder, { recursive: true, force: true });
}
