#!/usr/bin/env bash
# Runs the scenarios on real nodes: hack/nodes/run.sh [--release DIR] [FLAG OF GO TEST]...
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"
need_root "who alone can make the nodes' namespaces"

if [ "${1:-}" = --release ]; then
  NODES_RELEASE=$(given_path "${2:?name a directory}") && shift 2
else
  make_work_dir
  NODES_RELEASE=$work
  hack/release.sh --debug --arch amd64 --out "$work"
fi
build_emulator
export NODES_RELEASE

go_test ./nodes -v -timeout=4h "$@"
