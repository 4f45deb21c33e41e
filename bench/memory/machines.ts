// One guest boots, is checkpointed and is resumed, over each front end.
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { alternate, median, SVD, seconds, svd } from "../measure.js";
import { type Console, launch, qemuCommand } from "./guests.js";

const WORKLOAD = "python-sqlite";
const FRONT_ENDS = ["NBD", "vhost-user"] as const;

export type MachineFigures = Record<"boot" | "pause" | "checkpoint" | "firstResume" | "laterResume", number>;

/** The seconds until what `command` starts has printed `text`. It is added to `running`. */
function timeTo(text: string, command: string[], running: Console[], line?: string): Promise<number> {
  return seconds(() => {
    const started = launch(command);
    running.push(started);
    if (line) started.type(line);
    return started.until(text);
  });
}

async function oneRound(folder: string, frontEnd: (typeof FRONT_ENDS)[number]): Promise<MachineFigures> {
  const [work, memoryDir] = [join(folder, "machine"), mkdtempSync("/dev/shm/svd-bench-")];
  const [disk, socket, qmp, repository] = ["vm.qcow2", "disk.sock", "qmp", "repo"].map((name) => join(work, name));
  const running: Console[] = [];
  const stopAll = async (): Promise<void> => {
    for (const each of running.splice(0).reverse()) await each.stop();
  };
  try {
    mkdirSync(work);
    await svd("create", "-f", "qcow2", "-b", join(folder, "root.raw"), "-F", "raw", disk);
    await svd("repo", "init", repository);
    const isNbd = frontEnd === "NBD";
    await timeTo(socket, [process.execPath, SVD, "serve", isNbd ? "--socket" : "--vhost-user", socket, disk], running);
    const attachment = isNbd ? { drive: `format=raw,file=nbd+unix:///?socket=${socket}` } : { socket };
    const command = qemuCommand(folder, WORKLOAD, join(memoryDir, "vm.mem"), attachment);
    const boot = await timeTo("is warm.", [...command, "-qmp", `unix:${qmp},server=on,wait=off`], running);

    let pause = 0;
    const checkpoint = await seconds(async () => {
      pause = JSON.parse(
        await svd("checkpoint", "--output=json", "--qmp", qmp, "--name", "vm", disk, repository),
      ).pauseSeconds;
    });
    await stopAll();

    // The answer comes from the guest's shell.
    const resume = (copy: string): Promise<number> => {
      const words = ["resume", "--memory-dir", memoryDir, repository, "vm", join(work, copy), "--", ...command];
      return timeTo("Done.", [process.execPath, SVD, ...words], running, "true");
    };
    return { boot, pause, checkpoint, firstResume: await resume("first"), laterResume: await resume("later") };
  } finally {
    await stopAll();
    for (const path of [work, memoryDir]) rmSync(path, { recursive: true, force: true });
  }
}

/** In seconds, by front end. */
export async function measureMachines(folder: string, rounds: number): Promise<Record<string, MachineFigures>> {
  const samples = await alternate(FRONT_ENDS, rounds, (frontEnd) => oneRound(folder, frontEnd));
  const middleOf = (all: MachineFigures[]) =>
    Object.keys(all[0]).map((key) => [key, median(all.map((each) => each[key as keyof MachineFigures]))]);
  return Object.fromEntries([...samples].map(([frontEnd, all]) => [frontEnd, Object.fromEntries(middleOf(all))]));
}
