# shellcheck shell=bash
# What a node is made of, kept in the cache. Sourced after ../lib.sh.

# node_root: prints the path of the file system that every node starts from.
node_root() {
  local debian crictl etcdctl
  debian=$(debian_root containerd runc dbus openssh-server iproute2 procps util-linux mount curl jq less socat)
  crictl=$(go_program hack crictl sigs.k8s.io/cri-tools/cmd/crictl)
  etcdctl=$(go_program hack etcdctl go.etcd.io/etcd/etcdctl/v3)
  cached node-root "$debian $crictl $etcdctl $(declare -f make_node_root && grep -r '' hack/nodes/root | sort)" \
    make_node_root "$debian" "$crictl" "$etcdctl"
}
make_node_root() {
  local root=$4
  cp -a "$1" "$root"
  install -t "$root/usr/local/bin" "$2" "$3"
  cp -r --no-preserve=mode hack/nodes/root/. "$root"
  chroot "$root" ctr oci spec | jq 'del(.process.rlimits) | .process.env = ["GCE_METADATA_HOST=127.0.0.1:8085"]' \
    >"$root/etc/containerd/spec.json"
  systemctl --quiet --root "$root" add-wants multi-user.target kubelet.service emulator-relay.service
  # The first three would change the host's kernel.
  systemctl --quiet --root "$root" mask systemd-{binfmt,modules-load,sysctl}.service {getty,timers}.target
  rm -f "$root"/etc/{resolv.conf,machine-id}
  touch "$root"/etc/{resolv.conf,machine-id}
}

# debian_root PACKAGE...: prints the path of a Debian system with systemd and these packages.
debian_root() {
  local suite
  # It has the host's release, so that the host's binaries find their C library.
  suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
  cached "debian-$suite" "$*" make_debian_root "$suite" "systemd systemd-sysv ca-certificates $*"
}
make_debian_root() {
  local list sources=()
  for list in /etc/apt/sources.list /etc/apt/sources.list.d/debian.sources; do
    [ ! -s "$list" ] || sources=("$list")
  done
  mmdebstrap --quiet --variant=essential --include="$2" "$1" "$3" "${sources[@]}"
}

# node_kubernetes VERSION: prints the path of a directory with that release's programs in bin, and its images in images.
node_kubernetes() {
  local programs etcd
  programs=$(kubernetes "$1")
  # kubeadm 1.33 gives etcd flags that 3.7 no longer has.
  if [[ $1 == 1.33.* ]]; then
    etcd=$(go_program hack/nodes/etcd etcd go.etcd.io/etcd/server/v3)
  else
    etcd=$(go_program hack etcd go.etcd.io/etcd/server/v3)
  fi
  cached "node-kubernetes-$1" "$programs $etcd $(declare -f make_node_kubernetes make_image)" make_node_kubernetes "$1" "$programs" "$etcd"
}
make_node_kubernetes() {
  local version=$1 programs=$2 etcd=$3 dir=$4 name
  install -D -t "$dir/bin" "$programs"/{kubeadm,kubelet,kubectl}
  "$etcd" --version | sed -n 's/^etcd Version: \(.*\)/\1-0/p' >"$dir/etcd-tag"
  for name in kube-{apiserver,controller-manager,scheduler}; do make_image "$dir" "$name:v$version" "$programs/$name"; done
  make_image "$dir" "etcd:$(<"$dir/etcd-tag")" "$etcd"
  make_image "$dir" pause:1 /bin/sleep '["sleep", "infinity"]'
}

# make_image DIR NAME:TAG PROGRAM [ENTRYPOINT]: writes an archive with the program, a shell and the C library.
make_image() {
  local work=$1/work
  mkdir -p "$1/images"
  install -D -t "$work/tree/bin" "$3" /bin/sh
  ldd /bin/sh | grep -o '/\S*' | xargs cp --parents --dereference -t "$work/tree"
  printf 'FROM scratch\nCOPY . /\nENV PATH=/bin\nENTRYPOINT %s\n' "${4:-[]}" >"$work/Containerfile"
  buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs build --quiet --isolation chroot \
    --file "$work/Containerfile" --tag "docker-archive:$1/images/${2%:*}.tar:registry.invalid/$2" "$work/tree" >/dev/null
  rm -r "$work"
}
