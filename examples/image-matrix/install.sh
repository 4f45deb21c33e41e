#!/bin/sh
# install.sh URI: puts BusyBox and the files of root/ on a disk of 64 MiB, as ext4.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap exit TERM

cp -R root "$work/root"
mkdir "$work/root/bin" "$work/root/dev" "$work/root/etc" "$work/root/proc"
cp /bin/busybox "$work/root/bin/"
for tool in $(/bin/busybox --list | grep -vx busybox); do ln -s busybox "$work/root/bin/$tool"; done
/sbin/mke2fs -q -t ext4 -b 4096 -d "$work/root" "$work/image" 64M >/dev/null
qemu-img convert -n -f raw -O raw "$work/image" "$1"
