#!/usr/bin/env bash
# use.sh project|global SOURCE: installs the package under the working directory, and uses it. check.sh runs this.
set -euo pipefail
[ "$(id -u)" != 0 ]
for compiler in cc gcc g++ clang make; do
  if command -v $compiler; then exit 1; fi
done

if [ "$1" = global ]; then
  line=$(grep -m 1 '^npm install .* git+URL' ../README.md)
  eval "${line/git+URL/\"\$2\"}"
  PATH=~/.local/bin:$PATH
  package=~/.local/lib/node_modules/svd
else
  echo '{ "type": "module", "private": true }' >package.json
  npm install --silent --no-audit --no-fund "$2" typescript@5 @types/node@20
  PATH=$PWD/node_modules/.bin:$PATH
  package=node_modules/svd
fi
unwanted=$(cd "$package" && find . -path ./node_modules -prune -o -type f -print |
  grep -Ev '^\./(dist/.*\.(js|d\.ts|txt)|docs/.*\.(md|service)|bench/results/.*\.svg|guest/svd-regions|README\.md|LICENSE|package\.json)$' || true)
[ -z "$unwanted" ] || { echo "The package holds: $unwanted"; exit 1; }
[ -f "$package/LICENSE" ]
[ -x "$package/guest/svd-regions" ]

svd create -q -f qcow2 base.qcow2 64M
qemu-io -c "write -q -P 1 0 1M" base.qcow2
svd snapshot base.qcow2 top.qcow2
coproc svd serve --socket nbd.sock top.qcow2
server=$COPROC_PID
trap 'kill $server 2>/dev/null || true' EXIT
read -r -t 60 uri <&"${COPROC[0]}"
qemu-io -f raw -c "read -q -P 1 0 1M" -c "write -q -P 2 4k 4k" "$uri"
# Locks need the prebuilt native module.
if qemu-io -c "read -q 0 1" top.qcow2 2>/dev/null; then exit 1; fi
kill "$server"
wait "$server"
qemu-img check -q top.qcow2
qemu-io -c "read -q -P 2 4k 4k" top.qcow2

if [ "$1" = project ]; then
  cp ../program.ts .
  tsc --strict --module nodenext --target es2022 --types node program.ts
  node program.js
fi
