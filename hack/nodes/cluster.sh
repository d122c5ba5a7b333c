#!/usr/bin/env bash
# Runs a cluster of real kubeadm nodes in namespaces. See README.md.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"
. hack/nodes/files.sh

usage() {
  cat <<END
Usage: hack/nodes/cluster.sh COMMAND

  up [OPTION]...     bring up a cluster, whose nodes are cp-1, cp-2 and so on
  hold [OPTION]...   the same, and take it down when standard input ends
  down               remove the cluster, and all that it holds
  ssh N [COMMAND]    run a command or a shell as root on cp-N
  client             print the errors of the client, and count its tries
  crash N            end every process of cp-N at once
  boot N             start cp-N again from its disk
  vm N               start cp-N again as a virtual machine, for which a crash is a power cut
  add N              make a new machine cp-N, in place of any that has that name
  init               run kubeadm init on cp-1
  join N             run kubeadm join on cp-N
  load N VERSION     give cp-N that Kubernetes' images, and its programs in /opt/kubernetes
  files [VERSION]    only make what up needs, which is kept in $cache

Options:
  --nodes N             how many control-plane nodes (3)
  --kubernetes VERSION  a release on conda-forge ($default_kubernetes)
  --release DIR         the files of hack/release.sh, which each node gets in /root (the checkout's dist)
  --bare                boot the machines, and do not run kubeadm
END
}

# The host has only this directory, which a running cluster keeps locked, and the nodes' control groups.
state=/run/kube-cloudkms-nodes

# Prints the id of the supervisor. It is the supervisor only if it has our directory open, since ids are used again.
supervisor() {
  local pid
  pid=$(cat $state/pid 2>/dev/null) && [[ /proc/$pid/fd/9 -ef $state ]] && echo "$pid"
}
# Sets `pid` to the supervisor's id, and `files` to the path by which the host reaches the cluster's files.
find_cluster() {
  pid=$(supervisor) || fail "no cluster is up: run hack/nodes/cluster.sh up"
  files=/proc/$pid/root/run/cluster
}
# Runs a command in the supervisor's namespaces, where it sees no process and no network but the cluster's.
inside() { nsenter --target "$pid" --pid --mount --net env -i PATH="$PATH" TERM="${TERM:-dumb}" "$@"; }
start_inside() { inside setsid --fork "${@:2}" </dev/null >>"$files/$1" 2>&1; }

# await WHAT COMMAND...
await() {
  local output deadline=$((SECONDS + 120))
  until output=$("${@:2}" 2>&1); do
    ((SECONDS < deadline)) || fail "waited two minutes for $1: $output"
    sleep 0.2
  done
}

# Prints a directory for the nodes in each hierarchy of control groups, so that the caller's limits hold for them.
cgroup_dirs() {
  local controllers path mount
  while IFS=: read -r _ controllers path; do
    if [ -n "$controllers" ]; then
      mount=$(findmnt --first-only --noheadings --output TARGET --types cgroup --options "$controllers") || continue
    else
      mount=$(findmnt --first-only --noheadings --output TARGET --types cgroup2) || continue
      # In version 2, a group that has processes gives its children no controllers.
      [ "$mount" != /sys/fs/cgroup ] || path=${path%/*}
    fi
    echo "$mount${path%/}/${state##*/}"
  done </proc/self/cgroup
}
# remove_cgroups [NODE]. The kernel refuses to remove a group that has a process.
remove_cgroups() {
  local dir
  while read -r dir; do
    [ ! -d "$dir/${1:-}" ] || await "$dir to be empty" find "$dir/${1:-}" -depth -type d -delete
  done <$state/cgroups
}

up() {
  local nodes=3 version=$default_kubernetes release=$PWD/dist bare='' root node
  while [ $# -gt 0 ]; do
    case $1 in
      --*=*) set -- "${1%%=*}" "${1#*=}" "${@:2}" && continue ;;
      --nodes) nodes=${2:-} && require_number "$nodes" && shift ;;
      --kubernetes) version=${2:-} && require_version "$version" && shift ;;
      --release) release=$(given_path "${2:?--release needs a directory}") && shift ;;
      --bare) bare=yes ;;
      *) wrong "$1 is not an option" ;;
    esac
    shift
  done
  need haproxy socat curl ssh:openssh-client ip:iproute2
  if [ ! -e $state ] || flock --nonblock $state true; then down; else fail "a cluster is up already: run hack/nodes/cluster.sh down"; fi
  [ "$release" != "$PWD/dist" ] || [ -e dist/SHA256SUMS ] || hack/release.sh --debug --arch "$(dpkg --print-architecture)"
  [ -e "$release/SHA256SUMS" ] || fail "$release holds no release: run hack/release.sh"
  build_emulator
  make_files "$version"

  mkdir -m 700 $state
  exec 9<$state && flock 9
  trap 'exec 9<&-; echo "The cluster did not come up, and is being removed." >&2; tail -n 20 $state/log >&2; down' EXIT
  cgroup_dirs >$state/cgroups
  env -i PATH="$PATH" setsid --fork unshare --pid --mount --net --fork --kill-child \
    hack/nodes/supervisor.sh $state "$E2E_EMULATOR" </dev/null >$state/log 2>&1
  exec 9<&-
  await "the supervisor" supervisor
  find_cluster
  await "the network" test -e "$files/ready"
  cp $state/cgroups "$files"
  cp -r "$release" "$files/release"
  echo "$version" >"$files/version"

  for node in $(seq "$nodes"); do add "$node"; done
  if [ -z "$bare" ]; then
    init
    for node in $(seq 2 "$nodes"); do join "$node"; done
  fi
  trap - EXIT
  echo "The cluster is up, after $SECONDS seconds."
}

hold() {
  up "$@"
  trap down EXIT
  cat >/dev/null
}

down() {
  [ -e $state ] || return 0
  # With process 1, the kernel ends every process in its namespace, and then frees the mounts and the network.
  if pid=$(supervisor); then kill -KILL "$pid"; fi
  flock --wait 60 $state true || fail "a process still has $state open"
  [ ! -e $state/cgroups ] || remove_cgroups
  rm -rf $state
}

make_files() {
  need buildah jq mmdebstrap
  node_root >/dev/null
  node_kubernetes "$1" >/dev/null
}

on_node() { inside ssh -F /run/cluster/ssh_config "10.77.0.1$1" "${@:2}"; }
# quietly COMMAND...: prints the command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1 </dev/null) || fail "$*: $output"
}

add() {
  local disk=$files/cp-$1 version root kubernetes
  version=$(<"$files/version") root=$(node_root) kubernetes=$(node_kubernetes "$version")
  crash "$1"
  rm -rf "$disk"{,.ext4}
  cp -a "$root" "$disk"
  echo "cp-$1" >"$disk/etc/hostname"
  printf '%s\n' '127.0.0.1 localhost' "10.77.0.1$1 cp-$1" >"$disk/etc/hosts"
  install -m 600 "$files/host_key" "$disk/etc/ssh/ssh_host_ed25519_key"
  cp "$files/host_key.pub" "$disk/etc/ssh/ssh_host_ed25519_key.pub"
  install -D "$files/client_key.pub" "$disk/root/.ssh/authorized_keys"
  cp "$files"/release/* "$disk/root"
  sed "s/ADDRESS/10.77.0.1$1/; s/KUBERNETES/$version/; s/ETCD/$(<"$kubernetes/etcd-tag")/" hack/nodes/kubeadm.yaml >"$disk/root/kubeadm.yaml"
  boot "$1"
  load "$1" "$version"
  quietly on_node "$1" 'mv /opt/kubernetes/bin/* /usr/bin'
}

load() {
  local kubernetes
  kubernetes=$(node_kubernetes "$2")
  cp -rT "$kubernetes" "$files/cp-$1/opt/kubernetes"
  # shellcheck disable=SC2016
  quietly on_node "$1" 'cd /opt/kubernetes && for f in images/*; do ctr -n k8s.io images import "$f" || exit; done && rm -r images'
}

boot() {
  [ -d "$files/cp-$1" ] || fail "there is no cp-$1: run hack/nodes/cluster.sh add $1"
  # After a reboot or a poweroff, this clears what the node has left.
  ! is_running "$1" || fail "cp-$1 is running"
  crash "$1"
  start_inside "cp-$1.log" "$PWD/hack/nodes/node.sh" "$1"
  (await "cp-$1 to boot" on_node "$1" ctr version </dev/null) || fail "$(tail -n 20 "$files/cp-$1.log")"
}

vm() {
  local disk=$files/cp-$1 kernel
  need qemu-system-x86_64:qemu-system-x86 mke2fs:e2fsprogs
  [[ -d $disk && ! -e $disk.ext4 ]] || fail "cp-$1 does not exist, or is a virtual machine already"
  kernel=$(debian_root udev linux-image-cloud-amd64)
  crash "$1"
  tar -cC "$kernel" boot usr | tar -xC "$disk" --skip-old-files
  printf '%s\n' '#!/bin/sh' "ip address add 10.77.0.1$1/24 dev eth0 && ip link set eth0 up" | install /dev/stdin "$disk/etc/rc.local"
  mke2fs -q -t ext4 -d "$disk" "$disk.ext4" 8G >/dev/null
  boot "$1"
}

is_running() { [ -e "$files/cp-$1.pid" ] && inside test "/proc/$(<"$files/cp-$1.pid")/cwd" -ef "/run/cluster/cp-$1"; }

crash() {
  # The link goes first, so that no peer is told of a closed connection.
  if inside ip link show "cp-$1" &>/dev/null; then inside ip link delete "cp-$1"; fi
  if is_running "$1"; then inside kill -KILL "$(<"$files/cp-$1.pid")"; fi
  remove_cgroups "cp-$1"
  if inside test -e "/run/netns/cp-$1"; then inside ip netns delete "cp-$1"; fi
}

init() {
  quietly on_node 1 kubeadm init --config kubeadm.yaml
  # A node that joins needs these keys. With this copy, it can join when cp-1 is gone.
  tar -cf "$files/keys.tar" -C "$files/cp-1" etc/kubernetes/pki/{{ca,front-proxy-ca,etcd/ca}.{crt,key},sa.{key,pub}}
  cp "$files/cp-1/etc/kubernetes/pki/ca.crt" "$files"
  sed -n 's/^ *client-.*-data: //p' "$files/cp-1/etc/kubernetes/admin.conf" | base64 --decode >"$files/admin.pem"
  start_inside client.log "$PWD/hack/nodes/client.sh"
}

join() {
  tar -xf "$files/keys.tar" -C "$files/cp-$1"
  quietly on_node "$1" kubeadm join --config kubeadm.yaml
}

client() { awk '$2 != "ok" { print; errors++ } END { printf "%d errors in %d tries\n", errors, NR }' "$files/client.log"; }

require_number() { [[ $1 == [1-9] ]] || wrong "\"$1\" is not a number from 1 to 9"; }
require_version() { [[ $1 =~ ^1\.[0-9]+\.[0-9]+$ ]] || wrong "\"$1\" is not a version such as $default_kubernetes"; }

command=${1:-}
[[ $command != @(-h|--help) ]] || { usage && exit; }
[[ $command == @(up|hold|down|files|init|client|ssh|crash|boot|vm|add|join|load) ]] || wrong "\"$command\" is not a command"
need_root "who alone can make the nodes' namespaces"
shift
case $command in
  up | hold | down) "$command" "$@" ;;
  files) require_version "${1:-$default_kubernetes}" && make_files "${1:-$default_kubernetes}" ;;
  *)
    [[ $command == @(init|client) ]] || require_number "${1:-}"
    [ "$command" != load ] || require_version "${2:-}"
    find_cluster
    "${command/ssh/on_node}" "$@"
    ;;
esac
