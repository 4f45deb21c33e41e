#!/usr/bin/env bash
# Takes each way in that the README gives, as a stranger would: from the last commit, outside the checkout, with no
# compiler on the PATH, and not as root.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

git clone --quiet --bare --no-hardlinks . "$work/svd.git"
cp README.md test/install/{start.sh,use.sh,program.ts} "$work"
mkdir "$work"/{bin,home,start,tarball,git}
for tool in node npm npx git bash sh env id find grep sed cat cp rm basename dirname uname qemu-img qemu-io; do
  ln -s "$(command -v $tool)" "$work/bin/$tool"
done

as_user=()
if [ "$(id -u)" = 0 ]; then
  chown -R 65534:65534 "$work"
  as_user=(setpriv --reuid=65534 --regid=65534 --clear-groups)
fi
# Runs a script in a folder of its own.
try() {
  (cd "$work/$1" && "${as_user[@]}" env $(compgen -e | sed -n 's/^npm_.*/-u &/p') HOME="$work/home" \
    PATH="$work/bin" npm_config_prefer_offline=true bash "../$2" "${@:3}")
  echo "Installed and used: $1."
}
url=git+file://$work/svd.git
(
  try start start.sh "$url"
  try tarball use.sh project "$work"/start/svd-*.tgz
) &
from_clone=$!
try git use.sh global "$url" &
status=0
for job in $from_clone $!; do wait "$job" || status=1; done
exit $status
