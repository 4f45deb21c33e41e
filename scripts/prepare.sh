#!/usr/bin/env bash
# npm runs this before it packs or links the package, and after it clones a git URL.
set -euo pipefail
cd "$(dirname "$0")/.."
# npm hands --global on to the install that it runs in its clone, which then gets no build tools, and takes the
# place of the package that is being installed.
if [ "${npm_config_global:-}" = true ] && [ ! -d node_modules/esbuild ]; then
  echo 'svd: npm cannot build a package while it installs it globally. Pack it first:' >&2
  echo '  npm install --global "./$(npm pack --silent git+URL)"' >&2
  echo 'In a clone, run npm ci first.' >&2
  exit 1
fi
npm run build
