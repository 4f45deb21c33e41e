// npx tsx bench/imports/main.ts [--only PART,…] [--rounds N] [--dir FOLDER]
// Times imports beside what a user would run instead. Parts that are left out keep their figures in
// bench/results/imports.json.
import { once } from "node:events";
import { createReadStream, existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { GiB, MiB } from "../../format/units.js";
import { measureParts, readFlags } from "../invocation.js";
import {
  describeMachine,
  figure,
  installPackages,
  loadResult,
  markdownTable,
  primeMemory,
  run,
  type Spread,
  SVD,
  saveResult,
  seconds,
  spreadOf,
} from "../measure.js";

/** Shell commands. The last word of ours is the output, which is compared with `disk`. */
interface Case {
  title: string;
  /** Makes the source, unless it is there. One in `brief/` is quick to make and large, so it is not kept. */
  make: [source: string, command: string];
  disk: string;
  ours: string;
  /** Without one, only memory is measured. */
  peer?: string;
}

interface Row {
  title: string;
  rounds: number;
  svd?: Spread;
  peer?: Spread;
  peakMb: number;
}

/** After its least rounds, a row gets no further one once it has taken this long. */
const BUDGET_SECONDS = 8;
const LEAST_ROUNDS = 3;
const TO_QCOW2 = "convert -O qcow2";
const MAKE_STREAM = "qemu-img convert -O vmdk -o subformat=streamOptimized small.raw stream.vmdk";
const tenTimes = (word: string): string => new Array(10).fill(word).join(" ");

function foreign(title: string, source: string, options: string, peerFlags = ""): Case {
  return {
    title,
    make: [source, `qemu-img convert -O ${options} large.raw ${source}`],
    disk: "large.raw",
    ours: `${TO_QCOW2} ${source} out`,
    peer: `qemu-img ${TO_QCOW2} ${peerFlags} ${source} out`,
  };
}

function packed(content: string, packer: string, source: string): Case {
  const [program] = packer.split(" ");
  return {
    title: `${content.split(".")[1]} in ${packer}`,
    make: [source, `${packer} -c ${content} >${source}`],
    disk: content,
    ours: `${TO_QCOW2} ${source} out`,
    peer: `${program} -dc ${source} >brief/unpacked && qemu-img ${TO_QCOW2} brief/unpacked out`,
  };
}

function target(title: string, options: string, disk: string, output: string): Case {
  const command = `convert -O ${options} ${disk} ${output}`;
  return { title, make: [disk, "true"], disk, ours: command, peer: `qemu-img ${command}` };
}

const CASES: Record<string, Case> = {
  vmdk: foreign("VMDK, sparse", "brief/sparse.vmdk", "vmdk"),
  flat: foreign("VMDK, flat and split", "brief/split.vmdk", "vmdk -o subformat=twoGbMaxExtentFlat"),
  stream: {
    ...foreign("VMDK, stream-optimized", "stream.vmdk", ""),
    make: ["stream.vmdk", MAKE_STREAM],
    disk: "small.raw",
  },
  ova: {
    title: "the same in an OVA",
    make: ["vm.ova", `${MAKE_STREAM} && tar -cf vm.ova stream.vmdk`],
    disk: "small.raw",
    ours: `${TO_QCOW2} vm.ova out`,
    peer: `tar -xOf vm.ova >brief/unpacked && qemu-img ${TO_QCOW2} brief/unpacked out`,
  },
  vhdx: foreign("VHDX, dynamic", "brief/dynamic.vhdx", "vhdx"),
  vhd: foreign("VHD, dynamic", "brief/dynamic.vhd", "vpc -o force_size=on"),
  fixed: foreign("VHD, fixed", "brief/fixed.vhd", "vpc -o force_size=on,subformat=fixed", "-f vpc"),
  vdi: foreign("VDI", "brief/dynamic.vdi", "vdi"),
  xz: packed("small.qcow2", "xz -1 -T1", "packed.qcow2.xz"),
  rawxz: packed("small.raw", "xz -1 -T2", "packed.raw.xz"),
  zstd: packed("small.qcow2", "zstd -q", "packed.qcow2.zst"),
  gzip: packed("small.qcow2", "gzip", "packed.qcow2.gz"),
  bzip2: packed("small.qcow2", "bzip2", "packed.qcow2.bz2"),
  http: {
    title: "qcow2 over HTTP",
    make: ["brief/web.qcow2", "qemu-img convert -O qcow2 large.raw brief/web.qcow2"],
    disk: "large.raw",
    ours: `${TO_QCOW2} "$WEB" out`,
    peer: `curl -sSo brief/unpacked "$WEB" && qemu-img ${TO_QCOW2} brief/unpacked out`,
  },
  tovmdk: target("to a stream-optimized VMDK", "vmdk -o subformat=streamOptimized", "small.raw", "out"),
  tovhd: target("to a fixed VHD", "vpc -o subformat=fixed,force_size=on", "large.raw", "out.vhd"),
  tenxz: {
    title: "ten times the raw disk in xz, with the 64 MiB window of `xz -9`",
    make: ["ten.raw.xz", `xz --lzma2=preset=1,dict=64M -c small.raw >one.xz && cat ${tenTimes("one.xz")} >ten.raw.xz`],
    disk: "ten.vmdk",
    ours: `${TO_QCOW2} ten.raw.xz out`,
  },
  tenstream: {
    title: "ten times the stream-optimized VMDK, as ten extents",
    make: ["ten-stream.vmdk", `${MAKE_STREAM} && sed 's/FLAT.*/SPARSE "stream.vmdk"/' ten.vmdk >ten-stream.vmdk`],
    disk: "ten.vmdk",
    ours: `${TO_QCOW2} ten-stream.vmdk out`,
  },
};

/** File systems of programs, data and text, as on a guest's system disk. Codecs get the small one. */
async function makeDisks(): Promise<void> {
  if (existsSync("ten.vmdk")) return;
  mkdirSync("files", { recursive: true });
  await shell("tar -cf - /usr/bin /usr/share 2>/dev/null | head -c 256M >files/part");
  await shell("mke2fs -q -F -t ext4 -d files small.raw 1G && qemu-img convert -O qcow2 small.raw small.qcow2");
  await shell("for i in $(seq 5); do cp files/part files/$i; done; mke2fs -q -F -t ext4 -d files large.raw 8G");
  rmSync("files", { recursive: true });
  const extents = `RW ${GiB / 512} FLAT "small.raw" 0\n`.repeat(10);
  const head = '# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff\ncreateType="twoGbMaxExtentFlat"\n';
  writeFileSync("ten.vmdk", head + extents);
}

function shell(command: string): Promise<string> {
  return run("sh", ["-c", command]);
}

/** Serves one file on loopback, with ranges, as $WEB. */
async function serveOnLoopback(path: string): Promise<void> {
  const server = createServer((request, response) => {
    const { size } = statSync(path);
    const range = /(\d+)-(\d+)/.exec(request.headers.range ?? "");
    const [start, end] = range ? [Number(range[1]), Math.min(size - 1, Number(range[2]))] : [0, size - 1];
    const part = range && { "content-range": `bytes ${start}-${end}/${size}` };
    response.writeHead(range ? 206 : 200, { etag: '"1"', "content-length": end - start + 1, ...part });
    createReadStream(path, { start, end, highWaterMark: MiB }).pipe(response);
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  Object.assign(process.env, { WEB: `http://127.0.0.1:${(server.address() as AddressInfo).port}/`, no_proxy: "*" });
}

async function measureCase({ title, make: [source, make], disk, ours, peer }: Case, most: number): Promise<Row> {
  await shell("rm -rf brief && mkdir brief");
  // A mark of its own, since an interrupted run leaves half a source.
  if (!existsSync(`${source}.made`)) await shell(`${make} && touch ${source}.made`);
  await shell(`cat ${source} >/dev/null`);
  // Write-back must not run beside the measurements.
  await run("sync", ["-f", "."]);
  const commands = [`/usr/bin/time -o peak -f %M '${process.execPath}' '${SVD}' ${ours}`, ...(peer ? [peer] : [])];
  const output = ours.split(" ").at(-1) as string;
  const times = commands.map((): number[] => []);
  let [rounds, peakMb] = [0, 0];
  const isDue = (): boolean => rounds < LEAST_ROUNDS || times.flat().reduce((a, b) => a + b, 0) < BUDGET_SECONDS;
  for (; rounds < (peer ? most : 1) && isDue(); rounds++) {
    for (const i of rounds % 2 === 0 ? commands.keys() : [...commands.keys()].reverse()) {
      primeMemory((disk === "large.raw" ? 3.5 : 1) * GiB);
      times[i].push(await seconds(() => shell(commands[i])));
      if (i === 0) peakMb = Math.max(peakMb, (Number(readFileSync("peak", "utf8")) * 1024) / 1e6);
      if (i === 0 && rounds === 0)
        await run("qemu-img", ["compare", disk, ...(/vhd$/.test(output) ? ["-F", "vpc"] : []), output]);
      for (const name of [output, "brief/unpacked"]) rmSync(name, { force: true });
    }
  }
  rmSync("brief", { recursive: true });
  return { title, rounds, ...(peer && { svd: spreadOf(times[0]), peer: spreadOf(times[1]) }), peakMb };
}

const flags = readFlags(CASES);
const results = new Map(loadResult<{ rows: Row[] }>("imports.json")?.rows.map((row) => [row.title, row]));
const rowsSoFar = (): Row[] => Object.values(CASES).flatMap(({ title }) => results.get(title) ?? []);
installPackages("qemu-utils", "e2fsprogs", "xz-utils", "zstd", "bzip2", "curl", "time");
await measureParts(flags, async (folder) => {
  process.chdir(folder);
  await makeDisks();
  await serveOnLoopback("brief/web.qcow2");
  return async (part) => {
    results.set(CASES[part].title, await measureCase(CASES[part], flags.rounds));
    saveResult("imports.json", { machine: describeMachine(), rows: rowsSoFar() });
  };
});

const cellsOf = ({ title, svd, peer, peakMb }: Row): string[] => [
  title,
  ...(svd && peer ? [figure(svd.median), figure(peer.median), `${figure(svd.median / peer.median)}×`] : ["", "", ""]),
  figure(peakMb),
];
console.log(markdownTable(["source", "svd, s", "peer, s", "svd ÷ peer", "svd's memory, MB"], rowsSoFar().map(cellsOf)));
