#!/usr/bin/env bash
# Runs `npm start` in a fresh clone of the git URL $1, reads its demo disk, and packs the clone. check.sh runs this.
set -euo pipefail
git clone --quiet "${1#git+}" .

# A job of its own, which takes Ctrl-C as it would from a terminal.
set -m
coproc npm start
demo=$COPROC_PID
set +m
exec {output}<&"${COPROC[0]}"
trap 'kill -- -$demo 2>/dev/null || true' EXIT
uri=
until [[ $uri = nbd+unix:* ]]; do read -r -t 600 -u "$output" uri; done
[ -S demo/disk.sock ]
qemu-io -r -f raw -c "read -q 0 1M" -c "read -q 255M 1M" 'nbd+unix:///?socket=demo/nbd.sock'
kill -INT -- -$demo
cat <&"$output" >/dev/null
[ ! -e demo/nbd.sock ]
[[ $(node dist/svd.js info --output json demo/layer-00999.qcow2) = *'"index": "valid"'* ]]
[ -z "$(git status --porcelain)" ]

npm pack --silent >/dev/null
