// A Linux guest that boots in seconds without KVM. It does not need vitest, so benchmarks use it too.
import { execFileSync } from "node:child_process";
import { copyFileSync, cpSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const MODULES = fileURLToPath(new URL("../../.cache/modules", import.meta.url));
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

/** Makes, in `folder`, an initrd that loads the virtio drivers and boots from the first such disk. Returns its path. */
export function makeVirtioInitrd(folder: string): string {
  const root = join(folder, "initrd-root");
  for (const name of ["dev", "root"]) mkdirSync(join(root, name), { recursive: true });
  copyFileSync("/bin/busybox", join(root, "busybox"));
  cpSync(MODULES, join(root, "modules"), { recursive: true });
  const init = `#!/busybox sh
for name in virtio_ring virtio virtio_pci_modern_dev virtio_pci_legacy_dev virtio_pci virtio_blk; do
  /busybox insmod /modules/$name.ko*
done
/busybox mount -t devtmpfs dev /dev
/busybox mount -t ext4 /dev/vda /root
exec /busybox switch_root /root /init
`;
  writeFileSync(join(root, "init"), init, { mode: 0o755 });
  execFileSync("sh", ["-c", "find . | /bin/busybox cpio -o -H newc >../initrd"], { cwd: root, stdio: "pipe" });
  return join(folder, "initrd");
}

/**
 * Before version 9.0, QEMU's emulator misses the guest's own stores while it saves a running machine, unless the size
 * of the memory is no multiple of 256 KiB.
 */
const SAFE_TO_SAVE = `${256 * 1024 + 8}K`;

/** Arguments for qemu-system-x86_64 that boot from the first of these vhost-user sockets, and reconnect to them. */
export function vhostGuestArguments(initrd: string, ...sockets: string[]): string[] {
  return [
    ...["-m", `${SAFE_TO_SAVE},slots=2,maxmem=1G`],
    ...["-object", `memory-backend-memfd,id=ram,size=${SAFE_TO_SAVE},share=on`],
    ...["-machine", "memory-backend=ram", "-nographic", "-nic", "none", "-kernel", KERNEL, "-initrd", initrd],
    // A guest that clears each page before a read marks it as dirty itself, which would hide a server that does not.
    ...["-append", "console=ttyS0 quiet panic=-1 memhp_default_state=online init_on_alloc=0"],
    ...sockets.flatMap((path, i) => [
      ...["-chardev", `socket,id=disk${i},path=${path},reconnect=1`],
      ...["-device", `vhost-user-blk-pci,chardev=disk${i}`],
    ]),
  ];
}

/**
 * Arguments for a guest that can be checkpointed. Its disk is a vhost-user `socket`, or a `drive` as for `guestArguments`.
 * `words` go to the kernel.
 */
export function checkpointableGuest(
  initrd: string,
  memoryPath: string,
  disk: { socket: string } | { drive: string },
  ...words: string[]
): string[] {
  return [
    ...["-m", "256", "-object", `memory-backend-file,id=ram,size=256M,mem-path=${memoryPath},share=on`],
    ...["-machine", "memory-backend=ram", "-nographic", "-no-reboot", "-nic", "none", "-kernel", KERNEL],
    ...["-initrd", initrd, "-append", ["console=ttyS0 quiet panic=-1", ...words].join(" ")],
    ...("socket" in disk
      ? ["-chardev", `socket,id=disk,path=${disk.socket}`, "-device", "vhost-user-blk-pci,chardev=disk"]
      : ["-drive", `if=virtio,${disk.drive}`]),
  ];
}

/** A text file from a raw ext4 image. */
export function readGuestFile(image: string, path: string): string {
  return execFileSync("/sbin/debugfs", ["-R", `cat ${path}`, image], { encoding: "utf8", stdio: "pipe" });
}
