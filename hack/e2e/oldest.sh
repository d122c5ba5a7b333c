#!/usr/bin/env bash
# Runs the main end-to-end tests of the plugin and the agent on the oldest Kubernetes that is supported, with conda-forge's API server.
set -euo pipefail
cd "$(dirname "$0")/../.."

version=1.29.4
tests=(
  TestSecretsAreEncryptedAndSurviveRestarts TestAgentsReencryptAfterARotationWithNoFurtherCommand
  TestTheDocumentedCounterShowsThatAnAPIServerHasReloaded
)
fail() { echo "error: $*" >&2 && exit 1; }

E2E_APISERVER=$(hack/conda.sh "kubernetes-server=$version")/kube-apiserver
export E2E_APISERVER

log=$(mktemp)
trap 'rm -f "$log"' EXIT
hack/e2e/run.sh -v -run "^($(IFS='|' && echo "${tests[*]}"))\$" | tee "$log"
for test in "${tests[@]}"; do grep -q "^--- PASS: $test " "$log" || fail "$test did not run"; done
grep -q "the API server is Kubernetes v$version\$" "$log" || fail "the tests did not run on Kubernetes $version"
