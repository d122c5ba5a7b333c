#!/usr/bin/env bash
# Uses the files that hack/release.sh made as a node would: hack/release/check.sh [DIRECTORY]
# E2E_EMULATOR names an emulator to use instead of the debug build.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"
release=$(given_path "${1:-$PWD/dist}")

# The checks run in namespaces whose only network is loopback, and all their processes end with them.
if [ $$ != 1 ] || [ -z "${RELEASE_VALIDATOR:-}" ]; then
  need_root "which containerd needs"
  [ -f "$release/SHA256SUMS" ] || fail "$release holds no release: run hack/release.sh"
  need containerd ctr:containerd runc dnsmasq:dnsmasq-base ip:iproute2 jq openssl readelf:binutils setpriv:util-linux socat
  build_emulator
  RELEASE_VALIDATOR=$(conda cyclonedx-python-lib=7.6.2 jsonschema)/python
  export RELEASE_VALIDATOR
  exec unshare --mount --net --pid --fork --kill-child --mount-proc hack/release/check.sh "$release"
fi
ip link set lo up
# containerd keeps some sockets under /run, whatever it is told.
mount -t tmpfs tmpfs /run
work=/run/check
mkdir -p $work/{logs,shared} && touch $work/logs/attempt

passed=0
pass() { echo "ok: $*" && passed=$((passed + 1)); }
fail() { echo "FAILED: $*" >&2 && tail -n 20 $work/logs/* >&2 && exit 1; }

# Repeats a command until it succeeds, for as long as the last process started is alive.
await() {
  for _ in $(seq 600); do
    "$@" >$work/logs/attempt 2>&1 && return
    kill -0 $! 2>/dev/null || break
    sleep 0.2
  done
  fail "$*"
}

version=$(cargo pkgid | sed 's/.*[#@]//')
prefix=$release/kube-cloudkms-$version image=registry.invalid/kube-cloudkms:$version
native=$(dpkg --print-architecture)
binary=$prefix-linux-$native
mapfile -t architectures < <(sed -n 's/.*-linux-//p' "$release/SHA256SUMS")
[[ " ${architectures[*]} " == *" $native "* ]] || fail "the release has no binary for this machine, which is $native"

(cd "$release" && sha256sum --check --strict --quiet SHA256SUMS) || fail "the checksums"
[ "$(wc -l <"$release/SHA256SUMS")" = $((${#architectures[@]} + 2)) ] || fail "a file has no checksum"
pass "the checksums match"

"$RELEASE_VALIDATOR" hack/release/check_sbom.py "$prefix.cdx.json" "${architectures[@]/#/$prefix-linux-}" || fail "the SBOM"
pass "the SBOM is valid CycloneDX, and lists the crates that the binaries name"

key=projects/demo/locations/us-east1/keyRings/ring/cryptoKeys/key
"$E2E_EMULATOR" --port 8085 --key $key >$work/logs/emulator 2>&1 &
await grep -q '^http://' $work/logs/emulator
socket=--path-to-unix-socket=$work/shared/kms.sock
flags=("--key-uri=$key" "--state-dir=$work/shared/state" --healthz-port=0 --metrics-port=0)
plain=("${flags[@]}" --kms-endpoint=http://127.0.0.1:8085)
clean=(env -i GCE_METADATA_HOST=127.0.0.1:8085)

# TLS is the part that is written in C and in each architecture's assembly language.
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=emulator -keyout $work/key.pem -out $work/cert.pem \
  -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE 2>$work/logs/attempt
socat "openssl-listen:8443,bind=127.0.0.1,fork,verify=0,cert=$work/cert.pem,key=$work/key.pem" tcp:127.0.0.1:8085 2>$work/logs/socat &
await socat /dev/null openssl:127.0.0.1:8443,verify=0

start() { "$@" >$work/logs/plugin 2>&1 & }
stop() { kill $! && { wait $! || fail "the plugin did not stop cleanly"; }; }

for arch in "${architectures[@]}"; do
  [[ $(readelf --program-headers --dynamic "$prefix-linux-$arch") != *@(INTERP|NEEDED)* ]] || fail "$arch needs a library"
  run=("$prefix-linux-$arch")
  if [ "$arch" != "$native" ]; then
    qemu=qemu-$(sed 's/amd64/x86_64/; s/arm64/aarch64/' <<<"$arch")
    qemu=$(command -v "$qemu") || fail "install qemu-user, to run the $arch binary"
    run=("$qemu" "${run[@]}")
  fi
  start "${clean[@]}" SSL_CERT_FILE=$work/cert.pem "${run[@]}" serve "$socket" "${flags[@]}" --kms-endpoint=https://127.0.0.1:8443
  await env -i "${run[@]}" status "$socket"
  stop
  pass "the $arch binary is static, calls the emulator over TLS, and encrypts and decrypts"
done

# What follows is the C library's work, which the other tests do with glibc.
start "${clean[@]}" EMPTY= "$binary" serve "$socket" "${plain[@]}"
await env -i "$binary" status "$socket"
[ "$(grep -zv '^KUBE_CLOUDKMS_GIVEN_VARIABLES=' /proc/$!/environ | tr '\0' ' ')" = "GCE_METADATA_HOST=127.0.0.1:8085 " ] ||
  fail "the empty variable is still set"
pass "it executes itself again"

# `lf` is the kernel's mark of memory that is locked as it is first used.
awk '/\[stack\]/ { stack = 1 } stack && /^VmFlags/ { print; exit }' /proc/$!/smaps | grep -q ' lo .*lf ' ||
  fail "the stack is not locked on fault"
stop
pass "it locks its memory"

# Other users may not be able to reach the checkout.
install "$binary" $work/kube-cloudkms
status_as() { setpriv --reuid=4000 --regid="$1" --clear-groups env -i $work/kube-cloudkms status --path-to-unix-socket=@kms; }
start "${clean[@]}" "$binary" serve --path-to-unix-socket=@kms --socket-group=daemon --socket-mode=0660 "${plain[@]}"
await status_as daemon
! status_as 4000 >$work/logs/attempt 2>&1 || fail "a peer outside the group was admitted"
grep -q 'turned away a peer.*"uid":4000,"gid":4000' $work/logs/plugin || fail "the peer was not identified"
stop
pass "it finds a group by name, and admits only that group's peers"

cat >$work/containerd.toml <<END
version = 2
root = "$work/containerd/root"
state = "$work/containerd/state"
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
grpc.address = "$work/containerd/socket"
END
containerd --config $work/containerd.toml >$work/logs/containerd 2>&1 &
ctr=(env CONTAINERD_SNAPSHOTTER=native ctr --address "$work/containerd/socket" --namespace k8s.io)
await "${ctr[@]}" version
"${ctr[@]}" images import "$prefix-image.tar" >$work/logs/attempt || fail "containerd's import"
[ "$("${ctr[@]}" images list --quiet)" = "$image" ] || fail "the image is not named $image"
pass "containerd imports $image"

# The emulator gives tokens under two names: one in /etc/hosts, and one on a name server, in a search domain.
echo '127.0.0.1 in-hosts.test' >$work/hosts
printf 'nameserver 127.0.0.1\nsearch dns.test\n' >$work/resolv.conf
dnsmasq --conf-file=/dev/null --no-resolv --no-hosts --listen-address=127.0.0.1 --bind-interfaces \
  --local=/test/ --host-record=in.dns.test,127.0.0.1
container=(--rm --read-only --cgroup "" --with-ns network:/proc/1/ns/net
  --mount "type=bind,src=$work/shared,dst=$work/shared,options=rbind:rw"
  --mount "type=bind,src=$work/hosts,dst=/etc/hosts,options=rbind:ro"
  --mount "type=bind,src=$work/resolv.conf,dst=/etc/resolv.conf,options=rbind:ro")

# Runs a command in the image, and expects a round trip and this Status version.
serves() {
  local status_version=$1 metadata=$2
  shift 2
  start "${ctr[@]}" run "${container[@]}" --env "GCE_METADATA_HOST=$metadata:8085" "$image" plugin "$@" "$socket" "${plain[@]}"
  await env -i "$binary" status "$socket"
  grep -q "^version: *$status_version\$" $work/logs/attempt || fail "$1 does not report $status_version"
  stop
  pass "$1 serves in a container, and looks up '$metadata'"
}
serves v2 in-hosts.test /bin/kube-cloudkms serve
serves v2beta1 in.dns.test /bin/k8s-cloudkms-plugin -logtostderr
serves v2beta1 in /k8s-cloud-kms-plugin -logtostderr

container+=(--env GCE_METADATA_HOST=127.0.0.1:8085)
"${ctr[@]}" run "${container[@]}" "$image" plugin >$work/logs/plugin 2>&1 || true
grep -q '^Usage: kube-cloudkms ' $work/logs/plugin || fail "the entry point is not the plugin"
pass "the entry point is the plugin"

for command in serve doctor; do
  code=0
  timeout 120 "${ctr[@]}" run "${container[@]}" --mount type=tmpfs,src=tmpfs,dst=/etc/ssl "$image" plugin \
    /bin/kube-cloudkms $command "$socket" "${plain[@]}" >$work/logs/plugin 2>&1 || code=$?
  if [ $code != 1 ] || ! grep -q "install the system's CA certificates" $work/logs/plugin; then
    fail "without CA certificates, $command ended with $code"
  fi
  pass "$command says when CA certificates are missing"
done

"${ctr[@]}" images import --all-platforms "$prefix-image.tar" >$work/logs/attempt || fail "containerd's import of all platforms"
for arch in "${architectures[@]}"; do
  mkdir "$work/$arch"
  "${ctr[@]}" images mount --platform "linux/$arch" "$image" "$work/$arch" >$work/logs/attempt
  cmp "$work/$arch/bin/kube-cloudkms" "$prefix-linux-$arch" || fail "the $arch image holds another binary"
  pass "the $arch image holds the $arch binary"
done

echo "release: $passed passed, 0 failed"
