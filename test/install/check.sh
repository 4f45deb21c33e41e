#!/usr/bin/env bash
# Installs svd as a stranger would, from a tarball and from a git URL: outside the checkout, with no compiler
# on the PATH, and not as root. The git URL gives the last commit.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

npm pack --silent --pack-destination "$work" >/dev/null
git clone --quiet --bare --no-hardlinks . "$work/svd.git"
cp test/install/use.sh "$work"
mkdir "$work"/{bin,home,tarball,git}
for tool in node npm git bash sh env id find grep sed basename dirname uname qemu-img qemu-io; do
  ln -s "$(command -v $tool)" "$work/bin/$tool"
done
for project in tarball git; do cp test/install/program.ts "$work/$project"; done

as_user=()
if [ "$(id -u)" = 0 ]; then
  chown -R 65534:65534 "$work"
  as_user=(setpriv --reuid=65534 --regid=65534 --clear-groups)
fi
use() {
  (cd "$work/$1" && "${as_user[@]}" env $(compgen -e | sed -n 's/^npm_.*/-u &/p') HOME="$work/home" PATH="$work/bin" bash ../use.sh "$2")
  echo "Installed and used: $1."
}
use tarball "$work"/svd-*.tgz
use git "git+file://$work/svd.git"
