#!/usr/bin/env bash
# Installs what the tests need and runs them. Arguments go to vitest.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/install-node-modules.sh
bash scripts/install-debian.sh qemu-utils qemu-system-x86 libnbd-bin nbdkit fio e2fsprogs busybox-static \
  qemu-system-common redis-server openssl xz-utils bzip2 zstd libzstd1 bsdutils curl socat acl attr strace
bash scripts/fetch-guest-kernel.sh
exec npx vitest run "$@"
