// The scenarios that change a chain's shape or a disk's size.
import { writeFileSync } from "node:fs";
import { closing, settleAll } from "../../../driver/job.js";
import { KiB, MiB } from "../../../format/units.js";
import { create, serve } from "../../../src/index.js";
import { ControlClient } from "../../../tools/control/client.js";
import { resize } from "../../../tools/edit/resize.js";
import { commit } from "../../../tools/merge/commit.js";
import { drop } from "../../../tools/merge/drop.js";
import { rebase } from "../../../tools/merge/rebase.js";
import { stream } from "../../../tools/merge/stream.js";
import { noise } from "../../support/bytes.js";
import { scratch } from "../../support/scratch.js";
import { chainOf, fill, SIZE, SMALL, TINY } from "./layers.js";

/** An offline job on a chain of four, whose top must read the same throughout. */
const offline = (name, job, rest) => ({
  name,
  prepare: chainOf(4),
  run: ({ at }) => job(at("3.qcow2"), at),
  keeps: ["3.qcow2"],
  ...rest,
});

const live = (name, job, rest) => ({
  name: `${name} beside a guest`,
  prepare: chainOf(4),
  run: ({ at, guest }) =>
    guest.use("3.qcow2", async (disk) => {
      const shape = { count: 3, mostSectors: 24 };
      await guest.work(disk, 1, shape);
      await settleAll([job(disk, at, guest), guest.work(disk, 6, shape)]);
      await guest.work(disk, 2, shape);
    }),
  tops: ["3.qcow2"],
  ...rest,
});

const resizing = (name, prepare, options) => ({
  name: `resize ${name}`,
  prepare,
  run: ({ at }) => resize(at("1.qcow2"), options),
  changes: ["1.qcow2"],
});

const shortOverlay = (options) => async (at) => {
  writeFileSync(at("0.raw"), noise(300 * KiB));
  await create(at("1.qcow2"), { backing: "0.raw", size: 101 * KiB, options });
  await fill(at("1.qcow2"), [90 * KiB, 11 * KiB]);
};

/** Whatever happens, starting the server again as before must lead to everything that was flushed. */
const served = {
  name: "snapshots and a commit in a server",
  prepare: chainOf(2),
  async run({ at, guest }) {
    const sockets = scratch();
    const server = await serve(at("1.qcow2"), { socketPath: sockets("nbd"), controlPath: sockets("control") });
    const control = new ControlClient(sockets("control"));
    const orders = async () => {
      for (const name of ["2.qcow2", "3.qcow2"]) await control.snapshot([{ export: "", newTop: at(name) }]);
      await control.runJob({ export: "", type: "commit" });
    };
    const work = (disk) => settleAll([orders(), guest.work(disk, 16, { count: 2, mostSectors: 16 })]);
    await closing(server, () => guest.use(server.uri, work));
  },
  tops: ["1.qcow2"],
};

export const RESHAPING = [
  served,
  offline("commit", (top) => commit(top)),
  offline("commit from the middle", (top) => commit(top, { top: "2.qcow2", base: "0.qcow2" })),
  offline("commit to a shorter base", (top) => commit(top), {
    async prepare(at) {
      await create(at("2.qcow2"), { format: "qcow2", size: 101 * KiB, options: SMALL });
      await fill(at("2.qcow2"), [90 * KiB, 11 * KiB]);
      await create(at("3.qcow2"), { backing: "2.qcow2", size: SIZE, options: SMALL });
      await fill(at("3.qcow2"), [KiB, 9 * KiB], [200 * KiB, 30 * KiB]);
    },
  }),
  offline("stream", (top) => stream(top)),
  offline("stream to a base", (top) => stream(top, { base: "0.qcow2" })),
  offline("drop", (top) => drop("1.qcow2", top), { keeps: ["3.qcow2", "2.qcow2"] }),
  offline("rebase", (top) => rebase(top, { backing: "other.qcow2" }), {
    async prepare(at) {
      await chainOf(4)(at);
      await create(at("other.qcow2"), { backing: "1.qcow2", options: SMALL });
      await fill(at("other.qcow2"), [0, 30 * KiB], [220 * KiB, 9 * KiB]);
    },
  }),
  offline("rebase -u", (top) => rebase(top, { backing: `${"./".repeat(200)}2.qcow2`, unsafe: true })),
  live("stream", (disk) => stream(disk, { base: "0.qcow2" })),
  live("drop", (disk) => drop("1.qcow2", disk)),
  live("commit from the middle", (disk) => commit(disk, { top: "2.qcow2", base: "1.qcow2" })),
  live("commit", (disk, _at, guest) => commit(disk, { beforePivot: () => guest.moveTo("2.qcow2") })),
  resizing("over a longer backing file", shortOverlay(SMALL), { size: SIZE }),
  resizing("with a new L1 table", shortOverlay(TINY), { size: 2 * MiB + SIZE }),
  resizing("with preallocation", chainOf(2), { size: SIZE + 70 * KiB, preallocation: "metadata" }),
  resizing("--shrink", chainOf(2, TINY), { size: 19 * KiB, shrink: true }),
];
