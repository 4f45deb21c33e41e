#!/usr/bin/env bash
# Puts Debian's cloud kernel, which has NVMe and ext4 built in, at .cache/vmlinuz, and its virtio modules in
# .cache/modules. Nothing is installed.
set -euo pipefail
cd "$(dirname "$0")/.."
[ ! -f .cache/vmlinuz ] || [ ! -d .cache/modules ] || exit 0

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
download() {
  local package
  package=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ { print $2; exit }')
  echo "+ apt-get download $package"
  [ -n "$package" ] && (cd "$work" && apt-get download -qq "$package")
}
if ! download; then
  echo "+ apt-get update"
  if [ "$(id -u)" = 0 ]; then apt-get update -qq; else sudo apt-get update -qq; fi
  download
fi
dpkg-deb --fsys-tarfile "$work"/*.deb | tar -x -C "$work" --wildcards './boot/*' '*/virtio*'
mkdir -p .cache "$work/modules"
find "$work" -path "$work/modules" -prune -o -name 'virtio*.ko*' -exec mv -t "$work/modules" {} +
mv "$work"/boot/vmlinuz-* .cache/vmlinuz
rm -rf .cache/modules
mv "$work/modules" .cache/
