#!/usr/bin/env bash
# Makes the files of a release, with no container daemon, and publishes nothing. See docs/release.md.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"
umask 022

usage() {
  cat <<'END'
Usage: hack/release.sh [OPTION]...

Makes static binaries, an image archive, a list of dependencies and their checksums.

  --arch amd64|arm64  build for this architecture alone
  --debug             build without optimization, for tests
  --out DIR           where the files go (the checkout's dist)
END
}

declare -A cpus=([amd64]=x86_64 [arm64]=aarch64)
architectures=(amd64 arm64) profile=release out=dist
while [ $# -gt 0 ]; do
  case $1 in
    -h | --help) usage && exit ;;
    --debug) profile=dev ;;
    --arch=* | --out=*) set -- "${1%%=*}" "${1#*=}" "${@:2}" && continue ;;
    --arch)
      [[ ${2:-} == @(amd64|arm64) ]] || wrong "--arch needs amd64 or arm64"
      architectures=("$2") && shift
      ;;
    --out)
      [ -n "${2:-}" ] || wrong "--out needs a directory"
      out=$(given_path "$2") && shift
      ;;
    *) wrong "$1 is not an option" ;;
  esac
  shift
done

# Whatever is missing is found before the long builds.
need buildah jq
certificates=(/usr/share/ca-certificates/mozilla/*.crt)
[ -f "${certificates[0]}" ] || fail "Mozilla's CA certificates are missing: install Debian's ca-certificates"
targets=()
for arch in "${architectures[@]}"; do
  cpu=${cpus[$arch]} target=${cpus[$arch]}-unknown-linux-musl
  need "$cpu-linux-musl-gcc:musl-dev:$arch" "$cpu-linux-gnu-gcc:gcc-${cpu/_/-}-linux-gnu"
  [ -d "$(rustc --print target-libdir --target "$target")" ] || fail "a target is missing: rustup target add $target"
  targets+=("$target")
done
syft=$(conda syft=1.44.0)/syft
mkdir -p "$out"

work=$(mktemp -d)
trap 'chmod -R u+w "$work" && rm -rf "$work"' EXIT
mkdir "$work"/{context,release}
version=$(cargo pkgid | sed 's/.*[#@]//')
prefix=$work/release/kube-cloudkms-$version
# Nobody can ever publish an image under this name, so no kubelet pulls another in its place.
image=registry.invalid/kube-cloudkms:$version

make_binary() {
  local arch=$1 cpu=${cpus[$1]} built
  # Rust brings its own musl to link with. Left to guess, the build would compile C with the linker, against glibc's headers.
  built=$(env "CARGO_TARGET_${cpu^^}_UNKNOWN_LINUX_MUSL_LINKER=$cpu-linux-gnu-gcc" "CC_${cpu}_unknown_linux_musl=$cpu-linux-musl-gcc" \
    cargo build --locked --profile $profile --target "$cpu-unknown-linux-musl" --bin kube-cloudkms \
    --message-format json-render-diagnostics | jq -r '.executable // empty')
  install "$built" "$prefix-linux-$arch"
  install "$built" "$work/context/linux-$arch"
}

# Every file of the image but the binary.
make_files() {
  local root=$work/context/files
  mkdir -p "$root"/{bin,etc/ssl/certs}
  # Google's image has had its binary at both of these paths.
  ln -s kube-cloudkms "$root/bin/k8s-cloudkms-plugin"
  ln -s bin/kube-cloudkms "$root/k8s-cloud-kms-plugin"
  # Not this machine's bundle, which also holds the CAs that its owner has added.
  awk 1 "${certificates[@]}" >"$root/etc/ssl/certs/ca-certificates.crt"
  install -D -m 644 LICENSE "$root/usr/share/doc/kube-cloudkms/LICENSE"
  echo 'root:x:0:0:root:/nonexistent:/sbin/nologin' >"$root/etc/passwd"
  echo 'root:x:0:' >"$root/etc/group"
}

make_image() {
  local buildah=(buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs) arch
  for arch in "${architectures[@]}"; do
    "${buildah[@]}" build --quiet --pull-never --isolation chroot --platform "linux/$arch" --manifest release \
      --build-arg "VERSION=$version" --timestamp 0 --file Dockerfile "$work/context" >/dev/null
  done
  "${buildah[@]}" manifest push --quiet --all --format oci release "oci:$work/layout:$image"
  # containerd takes an image's full name from an annotation of its own.
  jq -c --arg image "$image" '.manifests[0].annotations["io.containerd.image.name"] = $image' \
    "$work/layout/index.json" >"$work/index.json"
  mv "$work/index.json" "$work/layout/index.json"
  tar -cf "$prefix-image.tar" --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner \
    -C "$work/layout" oci-layout index.json blobs
}

# Cargo.lock also lists the crates of tests, of the build and of other systems, and no licences.
# So syft reads only the entries of the crates that are linked, and cargo gives their licences.
make_sbom() {
  local libc
  cargo tree --locked "${targets[@]/#/--target=}" --edges normal,no-proc-macro --prefix none --format '{p}|{l}|' |
    sed -En 's/^(\S+) v([^ |]+)[^|]*\|([^|]*)\|.*/\1 \2 \3/p' | sort -u >"$work/crates"
  awk 'NR == FNR { linked[$1, $2]; next } ($2, $4) in linked { print $0 "\n" }' \
    "$work/crates" RS= FS='"' Cargo.lock >"$work/Cargo.lock"
  libc=$(rustc --print target-libdir --target "${targets[0]}")/self-contained/libc.a
  SYFT_CHECK_FOR_APP_UPDATE=false SYFT_FILE_METADATA_SELECTION=none "$syft" scan "file:$work/Cargo.lock" --quiet \
    --source-name kube-cloudkms --source-version "$version" --output cyclonedx-json@1.6 |
    jq --rawfile crates "$work/crates" --from-file hack/release/sbom.jq \
      --arg rust "$(rustc --version | cut -d' ' -f2)" \
      --arg musl "$(ar p "$libc" version.lo | strings | grep -Ex '[0-9]+(\.[0-9]+){2}')" \
      --arg certificates "$(dpkg-query --show --showformat '${Version}' ca-certificates)" >"$prefix.cdx.json"
}

make_sbom
for arch in "${architectures[@]}"; do make_binary "$arch"; done
make_files
make_image
(cd "$work/release" && sha256sum -- * >../SHA256SUMS)
mv -t "$out" "$work"/release/* "$work/SHA256SUMS"
echo "The image is named $image. The files are in $(realpath "$out"):"
cat "$out/SHA256SUMS"
