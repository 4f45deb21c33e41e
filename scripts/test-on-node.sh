#!/usr/bin/env bash
# Runs the tests on another major version of Node, from npm's `node` package: test-on-node.sh 24 [VITEST_ARGUMENTS]
set -euo pipefail
cd "$(dirname "$0")/.."
prefix=$PWD/.cache/node-$1
shift
npm install --silent --no-save --ignore-scripts --prefix "$prefix" "node-linux-$(node -p process.arch)@${prefix##*-}"
PATH=$(echo "$prefix"/node_modules/node-linux-*/bin):$PATH
node --version
exec bash scripts/test.sh "$@"
