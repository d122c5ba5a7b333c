#!/usr/bin/env bash
# Checks `cargo install` from the package and from git (the last commit). A missing file shows without
# optimization too, so these are debug builds, which share the checkout's target directory.
# With --unlocked, it also installs with the newest dependencies that Cargo.toml allows.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"
case ${1:-} in "" | --unlocked) ;; *) echo "usage: $0 [--unlocked]" >&2 && exit 2 ;; esac

CARGO_TARGET_DIR=$(target_dir)
export CARGO_TARGET_DIR
# Not under $TMPDIR, which may be too long for a socket's path.
work=$(mktemp -d /tmp/package.XXXXXX)
trap 'jobs -p | xargs -r kill 2>/dev/null; rm -rf "$work"' EXIT

passed=0
pass() { echo "ok: $*" && passed=$((passed + 1)); }
fail() { echo "FAILED: $*" >&2 && cat "$work"/*.log >&2 && exit 1; }

# Repeats a command until it succeeds, for as long as the last process started is alive.
await() {
  for _ in $(seq 600); do
    "$@" >"$work/attempt.log" 2>&1 && return
    kill -0 $! 2>/dev/null || break
    sleep 0.2
  done
  fail "$*"
}

stop() { kill $! && { wait $! || fail "the plugin did not stop cleanly"; }; }

# Installs under a name, and has that binary serve `dev` and print a manifest.
install_from() {
  local name=$1 binary=$work/$1/bin/kube-cloudkms
  shift
  cargo install --debug --root "$work/$name" "$@"
  env -i "$binary" dev --dir "$work/$name/dev" --healthz-port=0 --metrics-port=0 >"$work/plugin.log" 2>&1 &
  await grep -q "^Serving until interrupted" "$work/plugin.log"
  await env -i "$binary" status --path-to-unix-socket "$work/$name/dev/socket.sock"
  stop
  env -i "$binary" manifest alerts | cmp - manifests/alerts.yaml || fail "$name: other alerts"
  pass "the $name install runs dev"
}

cargo package --locked --no-verify --allow-dirty
version=$(cargo pkgid | sed 's/.*[#@]//')
tar -xzmf "$CARGO_TARGET_DIR/package/kube-cloudkms-$version.crate" -C "$work"
install_from package --locked --path "$work/kube-cloudkms-$version"

git init -q --bare "$work/kube-cloudkms.git"
git -C "$work/kube-cloudkms.git" config receive.shallowUpdate true
git push -q --no-verify "$work/kube-cloudkms.git" HEAD:refs/heads/main
install_from git --locked --git "file://$work/kube-cloudkms.git" --branch main kube-cloudkms

if [ "${1:-}" = --unlocked ]; then
  install_from unlocked --path "$work/kube-cloudkms-$version"
fi

echo "package: $passed passed, 0 failed"
