#!/usr/bin/env bash
# Installs the npm packages, unless they are newer than the lock file.
set -euo pipefail
cd "$(dirname "$0")/.."
if ! [ node_modules/.package-lock.json -nt package-lock.json ]; then
  echo "+ npm ci --ignore-scripts"
  npm ci --ignore-scripts
fi
