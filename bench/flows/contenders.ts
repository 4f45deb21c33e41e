// One workload, run by svd or by make with qemu-img overlays.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import type { FlowReport } from "../../flows/report.js";
import { GiB } from "../../format/units.js";
import { primeMemory, run, seconds, svd } from "../measure.js";
import type { Access, StepPlan, Workload } from "./workloads.js";

export const JOBS = 2;

export const THROUGH_SVD: Access = {
  image: (disk) => `-f raw "$SVD_DISK_${disk}"`,
  stream: (disk) => `"$SVD_DISK_${disk}"`,
  drive: (disk) => `-chardev "socket,id=d,path=$SVD_VHOST_${disk}" -device vhost-user-blk-pci,chardev=d`,
};

const fileOf = (disk: string): string => `disks/${disk}.qcow2`;

/** Like a flow's, these disks are never flushed. */
function inFiles({ reads = [] }: StepPlan): Access {
  return {
    image: (disk) => `-f qcow2 ${fileOf(disk)}`,
    stream: (disk) => `[ qemu-nbd ${reads.includes(disk) ? "-r " : ""}--cache=unsafe -f qcow2 ${fileOf(disk)} ]`,
    drive: (disk) => `-drive if=virtio,format=qcow2,cache=unsafe,file=${fileOf(disk)}`,
  };
}

export const savesOf = ({ steps }: Workload): string[] =>
  steps.flatMap(({ writes = {} }) => Object.values(writes).flatMap(({ save }) => save ?? []));

/** Returns the file's name. */
export function writeFlow(workload: Workload): string {
  const steps = workload.steps.map((step) => ({ ...step, run: step.run(THROUGH_SVD) }));
  writeFileSync("flow.json", JSON.stringify({ steps }));
  for (const save of savesOf(workload)) rmSync(save, { force: true });
  return "flow.json";
}

function makefileOf({ steps }: Workload): string {
  const writers = new Map(steps.flatMap(({ name, writes = {} }) => Object.keys(writes).map((disk) => [disk, name])));
  const rule = (target: string, needs: (string | undefined)[], commands: string[]): string =>
    `.PHONY: ${target}\n${target}: ${needs.join(" ")}\n${commands.map((line) => `\t${line.replaceAll("$", "$$$$")}\n`).join("")}`;
  const targets: string[] = [];
  const rules = steps.flatMap((step) => {
    const writes = Object.entries(step.writes ?? {});
    const needs = [...(step.reads ?? []), ...writes.flatMap(([, { from }]) => from ?? [])];
    const creations = writes.map(
      ([disk, { from, size = "" }]) =>
        `qemu-img create -q -f qcow2 ${from ? `-b ${from}.qcow2 -F qcow2 ` : ""}${fileOf(disk)} ${size}`,
    );
    const saves = writes.flatMap(([disk, { save }]) => {
      if (!save) return [];
      targets.push(`save-${disk}`);
      // svd flushes what it saves.
      const commands = [`qemu-img convert -O qcow2 ${fileOf(disk)} script-${save}`, `sync script-${save}`];
      return rule(`save-${disk}`, [step.name], commands);
    });
    targets.push(step.name);
    const sources = needs.map((disk) => writers.get(disk));
    return [rule(step.name, sources, [...creations, step.run(inFiles(step))]), ...saves];
  });
  return [rule("all", targets, ["du -sB1 disks >peak", "rm -r disks"]), ...rules].join("");
}

export interface Outcome {
  seconds: number;
  peakBytes: number;
  report?: FlowReport;
}

export async function byScript(workload: Workload): Promise<Outcome> {
  writeFileSync("Makefile", makefileOf(workload));
  for (const save of savesOf(workload)) rmSync(`script-${save}`, { force: true });
  mkdirSync("disks", { recursive: true });
  primeMemory(3 * GiB);
  const time = await seconds(() => run("make", ["-s", `-j${JOBS}`]));
  return { seconds: time, peakBytes: Number.parseInt(readFileSync("peak", "utf8"), 10) };
}

/** Without a history, as on a first run. */
export async function bySvd(workload: Workload, ...flags: string[]): Promise<Outcome> {
  const words = ["flow", "run", `-j${JOBS}`, "--scratch=.", "--history=history", "--output=json", ...flags];
  const file = writeFlow(workload);
  rmSync("history", { force: true });
  primeMemory(3 * GiB);
  let output = "";
  const time = await seconds(async () => {
    output = await svd(...words, file);
  });
  const report: FlowReport = JSON.parse(output);
  return { seconds: time, peakBytes: report.space.peakBytes, report };
}
