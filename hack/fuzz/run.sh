#!/usr/bin/env bash
# Fuzzes the parsers with cargo-fuzz: hack/fuzz/run.sh [SECONDS [TARGET...]]
# Without arguments, each target runs for ten minutes.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"

seconds=${1:-600}
shift || true
command -v cargo-fuzz >/dev/null || cargo install cargo-fuzz --locked
# The fuzzed code should be built from the same dependencies as the plugin.
cp Cargo.lock hack/fuzz/

targets=${*:-$(cargo fuzz list --fuzz-dir hack/fuzz)}
for target in $targets; do
  mkdir -p "hack/fuzz/corpus/$target"
  # The plugin has no unsafe code, so it can do without a sanitizer, and so without nightly Rust.
  cargo fuzz run --fuzz-dir hack/fuzz --sanitizer none "$target" \
    "hack/fuzz/corpus/$target" "hack/fuzz/seeds/$target" -- -max_total_time="$seconds" -timeout=10
done
