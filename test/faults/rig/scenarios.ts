// What the power-cut and host-error tests put at risk.
import { writeFileSync } from "node:fs";
import { settleAll } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import { buildIndex, convert, create, removeIndex, snapshot } from "../../../src/index.js";
import { noise } from "../../support/bytes.js";
import { qemu } from "../../support/qemu.js";
import { chainOf, fill, SIZE, SMALL, TINY } from "./layers.js";
import { RESHAPING } from "./reshaping.js";
import { dieAt, openServed } from "./sudden-death.js";

function guestOn(name, prepare, { top = "0.qcow2", rounds = 6, shape, ...rest } = {}) {
  const run = ({ guest }) => guest.use(top, (disk) => guest.work(disk, rounds, shape), { cacheSize: 8 * KiB });
  return { name: `guest writes ${name}`, prepare, run, tops: [top], ...rest };
}

const madeByQemu =
  (options, ...commands) =>
  async (at) => {
    await qemu.create(at("0.qcow2"), { size: SIZE, options: options.replace("FOLDER", at()) });
    await qemu.io(at("0.qcow2"), ...commands);
  };

/** The requests of a long workload meet often, and a state is quick to judge. */
const crowded = (name, options) =>
  guestOn(
    `that crowd a small overlay ${name}`,
    async (at) => {
      writeFileSync(at("base.raw"), noise(48 * KiB));
      await create(at("0.qcow2"), { backing: "base.raw", backingFormat: "raw", options });
    },
    { rounds: 12, shape: { count: 4, mostSectors: 12 } },
  );

const GUEST_WRITES = [
  crowded("of tiny clusters", TINY),
  crowded("of small clusters", { clusterSize: 2 * KiB }),
  {
    ...guestOn("", chainOf(2), { top: "1.qcow2", rounds: 2, shape: { count: 3, mostSectors: 12 } }),
    name: "a few guest writes",
  },
  guestOn("to one file", chainOf(1)),
  guestOn("to an overlay", chainOf(3), { top: "2.qcow2" }),
  guestOn("to subclusters", chainOf(2, { clusterSize: 16 * KiB, extendedL2: true }), { top: "1.qcow2" }),
  guestOn("to a version 2 image", chainOf(1, { ...SMALL, version: 2 })),
  guestOn("to an image with lazy refcounts", chainOf(1, { ...SMALL, lazyRefcounts: true })),
  guestOn("to a raw file", (at) => writeFileSync(at("0.raw"), noise(SIZE)), { top: "0.raw", rounds: 3 }),
  guestOn("over compressed clusters", madeByQemu("cluster_size=4k", "write -c -P 1 0 64k", "write -c -P 2 128k 64k")),
  guestOn("to an external data file", madeByQemu("cluster_size=4k,data_file=FOLDER/data", "write -P 1 0 64k")),
  guestOn("over an internal snapshot", async (at) => {
    await chainOf(1)(at);
    await qemu.img("snapshot", "-c", "kept", at("0.qcow2"));
  }),
  guestOn("that add L2 tables and refcount blocks", chainOf(2, TINY), { top: "1.qcow2", rounds: 4 }),
  guestOn(
    "that outgrow the refcount table",
    async (at) => {
      await create(at("0.qcow2"), { format: "qcow2", size: 2 * MiB + SIZE, options: TINY });
      await fill(at("0.qcow2"), [SIZE, 1960 * KiB]);
    },
    { rounds: 4 },
  ),
];

/** A flush by the server that has recovered vouches for what the dead one acknowledged. */
const recovered = (name, options) => ({
  name: `guest writes ${name} after a kill and its recovery`,
  prepare: chainOf(2, options),
  async run({ at, guest }) {
    const life = async () => guest.work(await openServed(at("1.qcow2")), 3);
    await dieAt(Number.POSITIVE_INFINITY, life, { flushes: true });
    await guest.use("1.qcow2", (disk) => guest.work(disk, 4), { keepLog: true });
  },
  tops: ["1.qcow2"],
});
const RECOVERIES = [
  recovered("to new tables", TINY),
  recovered("to subclusters", { clusterSize: 16 * KiB, extendedL2: true }),
];

const SNAPSHOTS = [
  {
    name: "a snapshot",
    prepare: chainOf(3),
    run: ({ at }) => snapshot(at("2.qcow2"), at("3.qcow2")),
    tops: ["3.qcow2", "2.qcow2"],
  },
  {
    name: "live snapshots",
    prepare: chainOf(2),
    run: ({ at, guest }) =>
      guest.use("1.qcow2", async (disk) => {
        for (const name of ["2.qcow2", "3.qcow2"]) {
          await guest.work(disk, 1);
          await settleAll([snapshot(disk, at(name)), guest.work(disk, 4, { count: 3, mostSectors: 16 })]);
        }
      }),
    tops: ["3.qcow2", "2.qcow2", "1.qcow2"],
  },
  {
    name: "index, and index --remove",
    prepare: chainOf(3),
    async run({ at }) {
      await buildIndex(at("2.qcow2"));
      await buildIndex(at("1.qcow2"));
      await removeIndex(at("2.qcow2"));
    },
    keeps: ["2.qcow2"],
  },
  {
    name: "index, where it moves a long backing name",
    async prepare(at) {
      await chainOf(1)(at);
      await qemu.create(at("1.qcow2"), { backing: `${"./".repeat(180)}0.qcow2`, options: "cluster_size=4k" });
    },
    run: ({ at }) => buildIndex(at("1.qcow2")),
    keeps: ["1.qcow2"],
  },
];

const NEW_FILES = [
  {
    name: "create, over an existing file",
    prepare: async (at) => {
      await chainOf(2)(at);
      await create(at("new.qcow2"), { format: "qcow2", size: 8 * KiB, options: SMALL });
    },
    run: ({ at }) => create(at("new.qcow2"), { backing: "1.qcow2", options: SMALL }),
    changes: ["new.qcow2"],
  },
  {
    name: "convert to a new qcow2 file",
    prepare: chainOf(2),
    run: ({ at }) => convert(at("1.qcow2"), at("new.qcow2"), { targetFormat: "qcow2", options: SMALL }),
    changes: ["new.qcow2"],
  },
  {
    name: "convert over an existing raw file",
    prepare: async (at) => {
      await chainOf(2)(at);
      writeFileSync(at("new.raw"), noise(8 * KiB));
    },
    run: ({ at }) => convert(at("1.qcow2"), at("new.raw")),
    changes: ["new.raw"],
  },
].map((scenario) => ({ ...scenario, makesFile: true }));

const ALL = [...GUEST_WRITES, ...RECOVERIES, ...SNAPSHOTS, ...NEW_FILES, ...RESHAPING];

export const SCENARIOS = ALL.map(({ name }) => name);
export const scenarioNamed = (name) => ALL.find((scenario) => scenario.name === name);
