# shellcheck shell=bash
# What the scripts share. Source it, and it moves to the root of the checkout.
set -euo pipefail
shopt -s inherit_errexit
caller_dir=$PWD
cd "$(dirname "${BASH_SOURCE[0]}")/.."
cache=${XDG_CACHE_HOME:-$HOME/.cache}/kube-cloudkms

# The release of Kubernetes that the tests use unless they name another.
# shellcheck disable=SC2034
default_kubernetes=1.34.3

# Go compiles faster without debugging information, and with less garbage collection.
export GOFLAGS='-buildvcs=false -gcflags=all=-dwarf=false' GOGC=400

fail() { echo "error: $*" >&2 && exit 1; }
# wrong WHAT: ends a script whose arguments are wrong.
wrong() { echo "error: $1; see $0 --help" >&2 && exit 2; }

# need PROGRAM[:DEBIAN-PACKAGE]...
need() {
  local item
  for item; do
    command -v "${item%%:*}" >/dev/null || fail "${item%%:*} is missing: install Debian's ${item#*:}"
  done
}

# step COMMAND...: runs a command, and notes in `work` how long it took. print_times prints those notes.
step() {
  local began=$SECONDS note=$work/unfinished.$BASHPID
  printf '\n==> %s\n' "$*"
  echo "$*" >"$note"
  "$@"
  rm "$note"
  printf '%5d s  %s\n' $((SECONDS - began)) "$*" | tee -a "$work/times"
}
print_times() { printf '\n==> Everything passed.\n%s\n%5d s  in all\n' "$(<"$work/times")" $SECONDS; }

need_root() { [ "$(id -u)" = 0 ] || fail "run this as root, $*"; }

# given_path PATH: the absolute form of a path that the script's caller gave.
given_path() { (cd "$caller_dir" && realpath -ms -- "$1"); }

# make_work_dir: sets `work` to a new directory, which is removed when the script ends.
make_work_dir() {
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
}

# cached NAME INPUTS COMMAND...: prints the path of a directory in the cache, which is made anew when the text INPUTS
# changes. The command fills it, and gets its path as a last argument.
cached() {
  local dir
  dir=$cache/$1-$(sha256sum <<<"$2" | cut -c1-16)
  mkdir -p "$cache"
  (
    flock 9
    [ ! -e "$dir.done" ] || exit 0
    echo "Making $dir, which is kept for later runs." >&2
    rm -rf --one-file-system "$dir"
    "${@:3}" "$dir" >&2
    touch "$dir.done"
  ) 9>"$dir.lock"
  echo "$dir"
}

# conda NAME[=VERSION]...: prints the directory of the programs of these conda-forge packages.
conda() {
  local prefix
  command -v micromamba >/dev/null || fail "install micromamba, which gets $*"
  prefix=$(cached conda "$*" micromamba create --quiet --yes --override-channels --channel conda-forge "$@" --prefix)
  echo "$prefix/bin"
}

# kubernetes VERSION: prints the directory of that release's programs.
kubernetes() { conda kubernetes-{server,node,client}="$1"; }

# go_program MODULE NAME PACKAGE: prints the path of a program that is built from the Go module in that directory.
go_program() {
  local inputs dir
  inputs=$(cd "$1" && go version && cat go.sum && if [[ $3 == ./* ]]; then cat "$3"/*.go; fi)
  dir=$(cached "$2" "$inputs" build_go_program "$@")
  echo "$dir/$2"
}
# kine's SQLite compiles far faster without optimization.
build_go_program() { CGO_CFLAGS=-O0 go -C "$1" build -ldflags=-s -o "$4/$2" "$3"; }

target_dir() { cargo metadata --no-deps --format-version 1 | sed -E 's/.*"target_directory":"([^"]*)".*/\1/'; }

# build_binaries debug|release: sets E2E_PLUGIN and E2E_EMULATOR to such builds, unless the caller has set them.
build_binaries() {
  # With the examples, the dependencies have the features that `cargo test` built them with.
  local built flags=(--bins --examples)
  [ "$1" = debug ] || flags=(--release)
  if [ -z "${E2E_PLUGIN:-}" ] || [ -z "${E2E_EMULATOR:-}" ]; then
    cargo build --locked --workspace "${flags[@]}" >&2
    built=$(target_dir)/$1
  fi
  E2E_PLUGIN=$(given_path "${E2E_PLUGIN:-$built/kube-cloudkms}")
  E2E_EMULATOR=$(given_path "${E2E_EMULATOR:-$built/cloud-emulator}")
  export E2E_PLUGIN E2E_EMULATOR
}

# build_emulator: the same, for a caller that has a plugin from elsewhere.
build_emulator() { E2E_PLUGIN=/dev/null build_binaries debug; }

# go_test PACKAGE [FLAG]...: runs tests of the Go module, and fails if a pattern in -run has matched none.
go_test() {
  go -C hack test -count=1 -vet=off "$@" | sed --unbuffered '/no tests to run/q1'
}
