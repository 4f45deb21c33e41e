#!/bin/sh
# boot.sh JOB SOCKET: boots from a vhost-user disk, and fails unless root/jobs/JOB succeeds in the guest.
set -eu
kernel=${KERNEL_FOLDER:-../../.cache}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap exit TERM

# Debian's kernel has virtio only as modules.
mkdir -p "$work/initrd/dev" "$work/initrd/root"
cp -R /bin/busybox "$kernel/modules" "$work/initrd/"
cp initrd-init "$work/initrd/init"
(cd "$work/initrd" && find . | /bin/busybox cpio -o -H newc >../initrd.cpio 2>/dev/null)

qemu-system-x86_64 -accel "${ACCEL:-tcg}" -display none -serial stdio -no-reboot -nic none \
  -m 256 -object memory-backend-memfd,id=ram,size=256M,share=on -machine memory-backend=ram \
  -kernel "$kernel/vmlinuz" -initrd "$work/initrd.cpio" -append "console=ttyS0 quiet panic=-1 job=$1" \
  -chardev "socket,id=disk,path=$2" -device vhost-user-blk-pci,chardev=disk | tee "$work/console"
grep -q "job $1 succeeded" "$work/console"
