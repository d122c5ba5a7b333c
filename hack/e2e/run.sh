#!/usr/bin/env bash
# Runs the end-to-end tests: hack/e2e/run.sh [--kubernetes VERSION|newest] [FLAG OF GO TEST]...
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"
. hack/e2e/tools.sh

version=$default_kubernetes
if [ "${1:-}" = --kubernetes ]; then version=${2:?name a version} && shift 2; fi

make_work_dir
build_binaries debug
link_tools "$work" "$version"
"$work/kube-apiserver" --version

# The tests mostly wait for the API server's timers, so far more can run at once than there are cores.
go_test ./e2e -parallel=16 -timeout=45m "$@"
