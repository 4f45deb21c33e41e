#!/usr/bin/env bash
# Installs, builds, makes a demo chain of 1,000 layers in demo/, and serves it.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/install-node-modules.sh
node scripts/build.js

top=demo/layer-00999.qcow2
if [ ! -f "$top" ]; then
  echo "Making a chain of 1,000 layers in demo/"
  rm -f demo/layer-*.qcow2
  npx tsx bench/make-chain.ts --depth 1000 --size 256M demo >/dev/null
fi

cat <<TEXT

Serving $top until Ctrl-C. From this folder, attach it to a VM as a second disk.

Over vhost-user, which is the faster way, and needs the guest's memory to be shared:

  qemu-system-x86_64 YOUR_OPTIONS -m 2G -object memory-backend-memfd,id=ram,size=2G,share=on -machine memory-backend=ram \\
    -chardev socket,id=disk,path=demo/disk.sock,reconnect=1 -device vhost-user-blk-pci,chardev=disk

Over NBD:

  qemu-system-x86_64 YOUR_OPTIONS -drive 'if=virtio,format=raw,file=nbd+unix:///?socket=demo/nbd.sock'
  nbdinfo 'nbd+unix:///?socket=demo/nbd.sock'

TEXT
exec node dist/svd.js serve --vhost-user demo/disk.sock --socket demo/nbd.sock "$top"
