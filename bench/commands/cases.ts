import { rmSync } from "node:fs";
import { svd } from "../measure.js";
import { TOP } from "./images.js";

export const OUTPUT = "output";

export interface Contender {
  program: "svd" | "qemu-img";
  args: string[];
  /** Not timed. */
  before?: () => Promise<void>;
}

export interface Case {
  title: string;
  ours: Contender;
  /** The fastest counts. */
  peers: Contender[];
  /** The peer is stopped once it has taken this many times as long. */
  patience?: number;
  /** Runs once, after our command. */
  verify?: () => Promise<unknown>;
}

const ours = (line: string): Contender => ({ program: "svd", args: line.split(" ") });
const qemu = (line: string): Contender => ({ program: "qemu-img", args: line.split(" ") });
const sameAs = (image: string) => (): Promise<unknown> => svd("compare", image, OUTPUT);

/** With a codec at work, qemu-img needs `-W` to use a second core. Without one, either way may win. */
function conversion(title: string, flags: string, source: string, codec: boolean): Case {
  const line = (tuning: string): string => `convert ${tuning}${flags} ${source} ${OUTPUT}`;
  const tunings = codec ? ["-W -m 16 "] : ["-W -m 16 ", ""];
  const verify = sameAs(source === "plain.qcow2" ? "files.raw" : "plain.qcow2");
  return { title, ours: ours(line("")), peers: tunings.map((tuning) => qemu(line(tuning))), verify };
}

function onChain(title: string, line: string, before?: Contender["before"]): Case {
  return {
    title: `${title}, 1,000 layers`,
    patience: 15,
    ours: { ...ours(line), before },
    peers: [{ ...qemu(line), before }],
  };
}

/** Two more layers on the chain, so that committing one into the other leaves the chain itself alone. */
async function addLayersToCommit(): Promise<void> {
  for (const name of ["lower.qcow2", "upper.qcow2"]) rmSync(name, { force: true });
  await svd("snapshot", TOP, "lower.qcow2");
  await svd("snapshot", "lower.qcow2", "upper.qcow2");
  await svd("convert", "-n", "-O", "qcow2", "-S", "0", "change.raw", "upper.qcow2");
}

export const CASES: Record<string, Case> = {
  deflate: conversion("convert -c, deflate", "-c -O qcow2", "files.raw", true),
  zstd: conversion("convert -c, zstd", "-c -O qcow2 -o compression_type=zstd", "files.raw", true),
  toQcow2: conversion("convert raw to qcow2", "-O qcow2", "files.raw", false),
  toRaw: conversion("convert qcow2 to raw", "-O raw", "plain.qcow2", false),
  fromDeflate: conversion("convert deflate to raw", "-O raw", "zlib.qcow2", true),
  fromZstd: conversion("convert zstd to raw", "-O raw", "zstd.qcow2", true),
  empty: {
    title: "convert an empty 16 TiB disk to qcow2; svd on 1 GiB",
    ours: ours(`convert -O qcow2 empty-16T.qcow2 ${OUTPUT}`),
    peers: [ours(`convert -O qcow2 empty-1G.qcow2 ${OUTPUT}`)],
  },
  map: onChain("map", `map --output=json ${TOP}`),
  compare: onChain("compare with a flat copy", `compare ${TOP} flat.qcow2`),
  commit: onChain("commit 16 MiB", "commit upper.qcow2", addLayersToCommit),
  info: onChain("info --backing-chain", `info --backing-chain ${TOP}`),
};
