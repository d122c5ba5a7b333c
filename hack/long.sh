#!/usr/bin/env bash
# Runs the checks that are too slow for CI.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

usage() {
  cat <<'END'
Usage: hack/long.sh [--release DIR] [PART]...

Runs all of these parts, or those that are named:

  features   clippy without the default features
  histories  2,000 simulated histories of the key policy and of the agent's
  package    cargo install, from the package and from git
  newest     every end-to-end test, on the newest Kubernetes
  oldest     the main end-to-end tests, on the oldest Kubernetes that is supported
  nodes      every test on real nodes, as root; with --release, of those files and not of a debug build
END
}

features() { cargo clippy --no-default-features --all-targets --locked -- -D warnings; }
histories() { HISTORIES=2000 cargo test --workspace --lib every_history; }
package() { hack/package/run.sh; }
newest() { hack/e2e/run.sh --kubernetes newest; }
oldest() {
  local test
  for test in TestSecretsAreEncryptedAndSurviveRestarts TestAgentsReencryptAfterARotationWithNoFurtherCommand \
    TestTheDocumentedCounterShowsThatAnAPIServerHasReloaded; do
    hack/e2e/run.sh --kubernetes 1.29.4 -run "^$test\$"
  done
}
nodes() { hack/nodes/run.sh "${release[@]}"; }

parts=() release=()
while [ $# -gt 0 ]; do
  case $1 in
    -h | --help) usage && exit ;;
    --release)
      [ -n "${2:-}" ] || wrong "--release needs a directory"
      release=(--release "$(given_path "$2")") && shift
      ;;
    features | histories | package | newest | oldest | nodes) parts+=("$1") ;;
    *) wrong "$1 is neither an option nor a part" ;;
  esac
  shift
done
[ ${#parts[@]} -gt 0 ] || parts=(features histories package newest oldest nodes)

make_work_dir
for part in "${parts[@]}"; do step "$part"; done
print_times
