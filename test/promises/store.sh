#!/usr/bin/env bash
# Has a release store one of everything: store.sh BUILT_CHECKOUT test/fixtures/stored/NAME.tar.xz
# stored.test.ts opens the result. An archive is made once, by its release, and never again.
set -euo pipefail
program=$(realpath "$1")/dist/svd.js
archive=$(realpath "$2")
svd() { node "$program" "$@"; }
work=$(mktemp -d /tmp/svd.XXXX)
trap 'rm -rf "$work"' EXIT
cd "$work"

# serving COMMANDS -- ARGUMENTS: runs the commands beside a server that has those arguments.
serving() {
  coproc exec node "$program" serve --socket nbd.sock "${@:3}"
  local server=$COPROC_PID
  read -r <&"${COPROC[0]}"
  eval "$1"
  kill $server
  wait $server
}
write() { qemu-io -f raw -c "write -q -P $1 $2 $3" 'nbd+unix:///?socket=nbd.sock'; }
# What a disk reads as, by QEMU.
expect() { qemu-img convert -O raw "$2" "$1.raw"; }

printf '\xef\xbb\xbf clef secre\xcc\x80te\r\n' >text.key
printf '\x00\xff binary\r\n' >binary.key

svd create -q -f qcow2 -o cluster_size=4k base.qcow2 2M
serving 'write 1 0 12k; write 2 1M 4k' -- base.qcow2
svd snapshot base.qcow2 middle.qcow2
serving 'write 3 4k 4k; svd snapshot --control ctl.sock middle.qcow2 top.qcow2; write 4 1025k 512' -- \
  --control ctl.sock middle.qcow2
for layer in base top; do expect $layer $layer.qcow2; done

for kind in plain text binary; do
  key=()
  [ $kind = plain ] || key=(--key-file $kind.key)
  svd repo init -q "${key[@]}" $kind
  svd backup -q "${key[@]}" base.qcow2 $kind --name vm
  svd backup -q "${key[@]}" top.qcow2 $kind --name vm
  svd backup -q "${key[@]}" base.raw $kind --name twin
  svd repo optimize -q "${key[@]}" $kind
  svd publish -q "${key[@]}" top.qcow2 $kind --name image
done

serving "write 5 8k 1k; qemu-img convert -O raw 'nbd+unix:///?socket=nbd.sock' overlay.raw" -- \
  --repo text --key-file text.key --cache-dir cache --overlay overlay.qcow2 image

if svd history --help >/dev/null 2>&1; then
  svd convert -O qcow2 -o cluster_size=4k base.raw vm.qcow2
  svd snapshot -q vm.qcow2 --name first
  serving 'write 3 4k 4k; svd snapshot -q vm.qcow2 --name second; write 4 1025k 512' -- vm.qcow2
  svd repo init -q --key-file text.key rekeyed
  svd backup -q --key-file text.key top.raw rekeyed --name vm
  svd publish -q --key-file text.key top.raw rekeyed --name image
  for name in vm image; do svd repo protect -q --key-file text.key rekeyed $name; done
  svd repo passwd -q --key-file text.key --new-key-file binary.key rekeyed
fi

tar --create --xz --sort=name --owner=0 --group=0 --numeric-owner --file "$archive" .
