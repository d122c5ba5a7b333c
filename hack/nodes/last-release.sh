#!/usr/bin/env bash
# Prints the directory of the last release's files, which it builds from git the first time.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"
commit=a30ce96c34b26a5a4ec056dc51db4022c176aa96

build() {
  make_work_dir
  git cat-file -e $commit || fail "this checkout lacks the commit $commit: run git fetch --unshallow"
  git archive $commit | tar -xC "$work"
  # In a shared target directory, cargo would take one version of the sources for the other.
  CARGO_TARGET_DIR=$work/target "$work/hack/release.sh" --debug --arch amd64 --out "$1"
}
cached last-release $commit build
