// The flows that are measured. Each is described once, and becomes both a flow file and a Makefile.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { MiB } from "../../format/units.js";
import { makeGuestRoot, makeVirtioInitrd } from "../../test/support/guest.js";
import { fromRoot } from "../measure.js";

/** How a command reaches a disk: through svd, or in a qcow2 file. */
export interface Access {
  /** Arguments for qemu-img and qemu-io. */
  image(disk: string): string;
  /** An argument for nbdcopy. */
  stream(disk: string): string;
  /** Arguments for a guest. */
  drive(disk: string): string;
}

export interface StepPlan {
  name: string;
  run(access: Access): string;
  reads?: string[];
  writes?: Record<string, { size?: string; from?: string; save?: string }>;
}

export interface Workload {
  title: string;
  steps: StepPlan[];
}

const range = (count: number): number[] => Array.from({ length: count }, (_, index) => index);

/** `count` requests of 1 MiB, from `firstMib` on. With a pattern, they are writes. */
function transfer(image: string, firstMib: number, count: number, pattern?: number): string {
  const writing = pattern === undefined ? "" : `-w --pattern=${pattern} `;
  return `qemu-img bench -q ${writing}-t unsafe -d 4 -s 1M -o ${firstMib}M -c ${count} ${image} >/dev/null`;
}

/** Each step clones the last one's disk, reads its 128 MiB, and rewrites `changedMib` of them. */
function chain(title: string, changedMib: number): Workload {
  const [length, sizeMib] = [20, 128];
  const steps = range(length).map((n): StepPlan => {
    const disk = `d${n}`;
    if (n === 0) {
      return {
        name: "s0",
        writes: { d0: { size: `${sizeMib}M` } },
        run: (a) => transfer(a.image(disk), 0, sizeMib, 1),
      };
    }
    return {
      name: `s${n}`,
      writes: { [disk]: { from: `d${n - 1}`, save: n === length - 1 ? "chain.qcow2" : undefined } },
      run: ({ image }) =>
        `${transfer(image(disk), 0, sizeMib)} && ${transfer(image(disk), (n * changedMib) % sizeMib, changedMib, n + 1)}`,
    };
  });
  return { title, steps };
}

/** Variants of one base. Each is tested in a clone, and leaves a log for the last step. */
function fanOut(): Workload {
  const variants = range(12);
  const branch = (n: number): StepPlan[] => [
    {
      name: `make${n}`,
      writes: { [`variant${n}`]: { from: "base", save: n === 0 ? "variant.qcow2" : undefined } },
      run: ({ image }) => transfer(image(`variant${n}`), 96, 64, n + 2),
    },
    {
      name: `test${n}`,
      writes: { [`trial${n}`]: { from: `variant${n}` }, [`log${n}`]: { size: "1M" } },
      run: ({ image }) =>
        [
          transfer(image(`trial${n}`), 0, 160),
          `qemu-io -t unsafe -c 'read -q -P ${n + 2} 96M 1M' -c 'write -q 160M 512k' ${image(`trial${n}`)}`,
          `qemu-io -t unsafe -c 'write -q -P ${n + 2} 0 128k' ${image(`log${n}`)}`,
        ].join(" && "),
    },
  ];
  const steps: StepPlan[] = [
    { name: "install", writes: { base: { size: "1G" } }, run: ({ image }) => transfer(image("base"), 0, 128, 1) },
    ...variants.flatMap(branch),
    {
      name: "collect",
      reads: variants.map((n) => `log${n}`),
      run: ({ image }) =>
        variants.map((n) => `qemu-io -r -c 'read -q -P ${n + 2} 0 128k' ${image(`log${n}`)}`).join(" && "),
    },
  ];
  return { title: "fan-out", steps };
}

export const COUNT_WORDS = "awk '{ n[$1]++ } END { for (w in n) print w, n[w] }'";

/** Counts the words of 24 splits of 16 MiB. */
function mapReduce(): Workload {
  const splits = range(24);
  const branch = (n: number): StepPlan[] => [
    {
      name: `split${n}`,
      writes: { [`text${n}`]: { size: "16M" } },
      run: ({ stream }) => `dd if=words bs=1M skip=${n} count=16 status=none | nbdcopy -- - ${stream(`text${n}`)}`,
    },
    {
      name: `map${n}`,
      reads: [`text${n}`],
      writes: { [`counts${n}`]: { size: "1M" } },
      run: ({ stream }) => `nbdcopy -- ${stream(`text${n}`)} - | ${COUNT_WORDS} | nbdcopy -- - ${stream(`counts${n}`)}`,
    },
  ];
  const reduce: StepPlan = {
    name: "reduce",
    reads: splits.map((n) => `counts${n}`),
    writes: { total: { size: "1M", save: "total.qcow2" } },
    run: ({ stream }) =>
      `(${splits.map((n) => `nbdcopy -- ${stream(`counts${n}`)} -`).join("; ")}) | tr -d '\\0' | ` +
      `awk '{ n[$1] += $2 } END { for (w in n) print w, n[w] }' | sort | nbdcopy -- - ${stream("total")}`,
  };
  return { title: "map-reduce", steps: [...splits.flatMap(branch), reduce] };
}

/** Four guests boot from clones of one system, and each writes a file of 30 MiB and copies it. */
function guests(): Workload {
  const boot = (drive: string): string =>
    "qemu-system-x86_64 -display none -serial stdio -no-reboot -nic none -m 256 " +
    "-object memory-backend-memfd,id=ram,size=256M,share=on -machine memory-backend=ram " +
    `-kernel ${fromRoot(".cache/vmlinuz")} -initrd initrd -append 'console=ttyS0 quiet panic=-1' ${drive} ` +
    "</dev/null | grep -c 'guest is done' >/dev/null";
  const install: StepPlan = {
    name: "install",
    writes: { base: { size: "128M" } },
    run: ({ image }) => `qemu-img convert -n -f raw ${image("base").replace(/^-f (\w+)/, "-O $1 system.raw")}`,
  };
  const steps = range(4).map(
    (n): StepPlan => ({
      name: `guest${n}`,
      writes: { [`root${n}`]: { from: "base" } },
      run: ({ drive }) => boot(drive(`root${n}`)),
    }),
  );
  return { title: "fan-out of guests", steps: [install, ...steps] };
}

export const WORKLOADS = {
  chain: chain("chain, all rewritten", 128),
  layers: chain("chain, an eighth rewritten", 16),
  fanOut: fanOut(),
  mapReduce: mapReduce(),
  guests: guests(),
};

/** Small disks of unlike lifetimes: 12 maps each write four partitions and a log, and the logs are read last. */
export function shuffle(): Workload {
  const [maps, reducers] = [range(12), range(4)];
  const write = (image: string, size: string): string => `qemu-io -c 'write -q 0 ${size}' ${image}`;
  const read = (image: string): string => `qemu-io -r -c 'read -q 0 1M' ${image}`;
  const map = (n: number): StepPlan => {
    const disks = [...reducers.map((r) => [`part${n}_${r}`, "512k"]), [`log${n}`, "64k"]];
    return {
      name: `map${n}`,
      writes: Object.fromEntries(disks.map(([disk]) => [disk, { size: "1M" }])),
      run: ({ image }) => disks.map(([disk, size]) => write(image(disk), size)).join(" && "),
    };
  };
  const reduce = (r: number): StepPlan => {
    const reads = maps.map((n) => `part${n}_${r}`);
    return {
      name: `reduce${r}`,
      reads,
      writes: { [`sum${r}`]: { size: "1M" } },
      run: ({ image }) => [...reads.map((disk) => read(image(disk))), write(image(`sum${r}`), "256k")].join(" && "),
    };
  };
  const reads = [...reducers.map((r) => `sum${r}`), ...maps.map((n) => `log${n}`)];
  const collect: StepPlan = { name: "collect", reads, run: ({ image }) => reads.map(image).map(read).join(" && ") };
  return { title: "shuffle of small disks", steps: [...maps.map(map), ...reducers.map(reduce), collect] };
}

/** The same numbers from 0 to 1 in every run. */
export function randomNumbers(): () => number {
  let state = 1;
  return () => {
    state = (state * 48_271) % 0x7fff_ffff;
    return state / 0x7fff_ffff;
  };
}

export function makeInputs(folder: string): void {
  const random = randomNumbers();
  const words = range(20_000).map(() => `${random().toString(36).slice(2, 9)}${random().toString(36).slice(2, 10)}\n`);
  const text = Buffer.alloc(64 * MiB);
  for (let at = 0; at < text.length; ) at += text.write(words[Math.floor(random() ** 2 * words.length)], at, "latin1");
  writeFileSync(join(folder, "words"), text);

  const job = [
    "for i in $(seq 16); do cat /bin/busybox; done >/file",
    "sync",
    "echo 3 >/proc/sys/vm/drop_caches",
    "cat /file >/file2",
    "echo guest is done",
  ].join(" && ");
  makeGuestRoot(join(folder, "root"), join(folder, "system.raw"), job, "128M");
  makeVirtioInitrd(folder);
}
