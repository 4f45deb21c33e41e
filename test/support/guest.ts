// A Linux guest that boots in seconds without KVM. It does not need vitest, so benchmarks use it too.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const KERNEL = fileURLToPath(new URL("../../.cache/vmlinuz", import.meta.url));

/** Fills `folder` with BusyBox and an init that runs `script` and powers off, and makes a raw ext4 image of it. */
export function makeGuestRoot(folder: string, image: string, script: string, size = "64M"): void {
  for (const name of ["bin", "dev", "proc"]) mkdirSync(join(folder, name), { recursive: true });
  copyFileSync("/bin/busybox", join(folder, "bin/busybox"));
  for (const tool of execFileSync("/bin/busybox", ["--list"], { encoding: "utf8" }).trim().split("\n")) {
    if (tool !== "busybox") symlinkSync("busybox", join(folder, "bin", tool));
  }
  const init = ["#!/bin/sh", "export PATH=/bin", "mount -t proc proc /proc", script, "sync", "mount -o remount,ro /"];
  writeFileSync(join(folder, "init"), `${init.join("\n")}\npoweroff -f\n`, { mode: 0o755 });
  execFileSync("/sbin/mke2fs", ["-q", "-t", "ext4", "-b", "4096", "-d", folder, image, size], { stdio: "pipe" });
}

/** Arguments for qemu-system-x86_64 that boot from `drive`, such as `format=raw,file=URI`. */
export function guestArguments(drive: string): string[] {
  return [
    ...["-m", "256", "-nographic", "-no-reboot", "-nic", "none", "-kernel", KERNEL],
    ...["-append", "console=ttyS0 root=/dev/nvme0n1 rootwait rw init=/init quiet panic=-1"],
    ...["-drive", `if=none,id=d,${drive}`, "-device", "nvme,drive=d,serial=1"],
  ];
}

/** A text file from a raw ext4 image. */
export function readGuestFile(image: string, path: string): string {
  return execFileSync("/sbin/debugfs", ["-R", `cat ${path}`, image], { encoding: "utf8", stdio: "pipe" });
}
