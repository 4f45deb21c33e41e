#!/usr/bin/env bash
# Tries what docs/runbook.md says about libvirt, on an emulated guest under qemu:///session. Run it as a user who is not
# root, after `npm test` has fetched the guest's kernel. It needs Debian's libvirt-daemon, libvirt-daemon-driver-qemu and
# libvirt-clients, and starts a libvirtd of its own, with all its state in a temporary folder.
set -euo pipefail
cd "$(dirname "$0")/.."
project=$PWD
[ "$(id -u)" != 0 ] || { echo "Run this as a user who is not root." >&2; exit 1; }

work=$(mktemp -d)
export HOME=$work XDG_RUNTIME_DIR=$work/run XDG_CONFIG_HOME=$work/config XDG_CACHE_HOME=$work/cache
export LIBVIRT_DEFAULT_URI=qemu:///session LIBVIRT_AUTOSTART=0
mkdir -p "$work/run" "$work/config/libvirt"
echo 'stdio_handler = "file"' >"$work/config/libvirt/qemu.conf"
trap 'virsh -q destroy vm &>/dev/null || true; jobs -p | xargs -r kill; wait; rm -rf "$work"' EXIT

# Writes without flushing, and reads it all back from the disk.
export GUEST='mount -t devtmpfs dev /dev; i=0
disk=/dev/vdb; while :; do i=$((i + 1))
  yes $i | head -c 65536 >/dev/data
  dd if=/dev/data of=$disk bs=64k seek=$i oflag=direct 2>/dev/null || echo "WRITE FAILED"
  dd if=$disk bs=64k skip=$((i / 2 + 1)) count=1 iflag=direct 2>/dev/null | head -n 1 | grep -qx $((i / 2 + 1)) || echo WRONG
  echo "round $i of $(blockdev --getsize64 /dev/vdb)"; sleep 0.2
done'
npx tsx --eval '
  import("./test/support/guest.ts").then(({ makeGuestRoot, makeVirtioInitrd }) => {
    makeGuestRoot(`${process.env.HOME}/root`, `${process.env.HOME}/root.raw`, process.env.GUEST);
    makeVirtioInitrd(process.env.HOME);
  })'
cd "$work"

svd() { node "$project/dist/svd.js" "$@"; }
await() { for _ in $(seq 1200); do eval "$1" && return; sleep 0.25; done; tail console >&2; echo "FAILED: $1" >&2; exit 1; }
rounds() { grep -c '^round' console || true; }
goes_on() { await "[ \$(rounds) -gt $(($(rounds) + 3)) ]"; }
serve() {
  rm -f ready
  node "$project/dist/svd.js" serve --vhost-user "$work/disk.sock" --socket "$work/nbd.sock" disk.qcow2 >ready &
  server=$!
  await '[ -s ready ]'
}
restart() { kill "-$1" $server; wait $server 2>/dev/null || true; sleep 1; serve; }
# Prints whether a virsh command works on the disk, and the first line of its error.
try() { if result=$(virsh -q "$@" 2>&1); then echo "  works: virsh $*"; else echo "  fails: virsh $*: ${result%%$'\n'*}"; fi; }

# The Nth XML block of the runbook, with this folder's sockets.
documented() {
  awk -v wanted="$1" '/^```xml/ { inside = ++n == wanted; next } /^```/ { inside = 0 } inside' "$project/docs/runbook.md" |
    sed "s|/run/svd/NAME|$work|; s|'vda'|'vdb'|"
}
boot() {
  : >console
  cat >vm.xml <<XML
<domain type='qemu'>
  <name>vm</name> <memory unit='MiB'>256</memory> <features><acpi/></features>
  $(documented 1)
  <os>
    <type arch='x86_64'>hvm</type> <kernel>$project/.cache/vmlinuz</kernel> <initrd>$work/initrd</initrd>
    <cmdline>console=ttyS0 quiet</cmdline>
  </os>
  <devices>
    <disk type='file'> <source file='$work/root.raw'/> <target dev='vda' bus='virtio'/> </disk>
    $(documented "$1")
    <serial type='file'> <source path='$work/console' append='on'/> </serial>
  </devices>
</domain>
XML
  virsh -q create vm.xml
  goes_on
}
no_errors() { if grep -E 'WRONG|FAILED|I/O error' console; then exit 1; fi; echo "  the guest saw no error and no wrong byte"; }

/usr/sbin/libvirtd 2>libvirtd.log &
touch console
await 'virsh -q version &>/dev/null'
virsh -q version
svd create -q -f qcow2 disk.qcow2 1G
serve

echo "vhost-user: a clean restart, a kill, a snapshot and a resize"
boot 2
for signal in TERM KILL; do restart $signal; goes_on; done
svd snapshot disk.qcow2 --name first
svd resize -q disk.qcow2 2G
await "grep -q 'of $((2 << 30))' console"
try save vm saved
try restore saved
goes_on
try domblkstat vm vdb
try domblkinfo vm vdb
try blockresize vm vdb 3G
try blkdeviotune vm vdb --total-iops-sec 100
try snapshot-create-as vm one --disk-only --no-metadata --diskspec vda,snapshot=no --diskspec "vdb,file=$work/one"
try blockcopy vm vdb "$work/copy" --transient-job
no_errors
virsh -q destroy vm

echo "NBD: a clean restart and a kill"
boot 3
for signal in TERM KILL; do
  restart $signal
  await "[ \"\$(virsh -q domstate vm)\" = paused ]"
  await "virsh -q resume vm &>/dev/null; sleep 1; [ \"\$(virsh -q domstate vm)\" = running ]"
  goes_on
done
no_errors
