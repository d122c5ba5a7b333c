#!/usr/bin/env bash
# Keeps the plugin under full load through rotations, outages and reconnects. Needs Linux, Rust and Go.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"

usage() {
  cat <<'END'
Usage: hack/soak/run.sh [DURATION] [--seed N] [--episode DURATION] [--only TEXT]

  DURATION            how long, as in 90s or 1h (10m). The episode under way is played to its end
  --seed N            decides the order and length of the episodes (1)
  --episode DURATION  the longest that an episode lasts, unless it waits for the grace (4s)
  --only TEXT         plays only the episodes with TEXT in their names, as in "refusal"

Set both E2E_PLUGIN and E2E_EMULATOR to use those binaries instead of a release build.
hack/soak/README.md says what fails a run.
END
}

duration=10m
case ${1:-} in
  -h | --help) usage && exit ;;
  [0-9]*) duration=$1 && shift ;;
  '' | -*) ;;
  *) usage >&2 && exit 2 ;;
esac

build_binaries release
make_work_dir
go -C hack test -c -o "$work/soak" ./soak
"$work/soak" --duration "$duration" "$@"
