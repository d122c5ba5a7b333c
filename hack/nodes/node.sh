#!/usr/bin/env bash
# Boots the node cp-N from its disk, inside the supervisor's namespaces: node.sh N
set -euo pipefail
name=cp-$1
mapfile -t groups </run/cluster/cgroups

if [ -e "/run/cluster/$name.ext4" ]; then
  ip tuntap add "$name" mode tap
  ip link set "$name" up master bridge
  cd "/run/cluster/$name"
  echo $$ >"../$name.pid"
  # The guest's clock counts instructions, so to the guest the processor runs at 1 GHz however slow the host is, and
  # Kubernetes keeps its own deadlines. With fixed addresses, QEMU translates each program only once.
  exec qemu-system-x86_64 -accel tcg -icount shift=0 -cpu qemu64 -m 4G -display none -serial stdio -device virtio-rng-pci \
    -kernel boot/vmlinuz-* -initrd boot/initrd.img-* \
    -append 'root=/dev/vda rw console=ttyS0 quiet net.ifnames=0 mitigations=off norandmaps init_on_alloc=0 tsc=reliable' \
    -drive "file=../$name.ext4,if=virtio,format=raw,cache=unsafe" \
    -nic "tap,ifname=$name,script=no,downscript=no,model=virtio-net-pci,mac=02:00:00:00:00:0$1"
fi

# Gives the node its network and its control groups, and runs this script again as its process 1.
if [ $$ != 1 ]; then
  ip netns add "$name"
  ip link add "$name" up master bridge type veth peer eth0 address "02:00:00:00:00:0$1" netns "$name"
  ip -netns "$name" -batch - <<<"link set lo up
    link set eth0 up
    address add 10.77.0.1$1/24 dev eth0"
  for group in "${groups[@]}"; do
    mkdir -p "$group/$name"
    # A new cpuset of version 1 has no processor and no memory.
    if [ -e "$group/cpuset.mem_exclusive" ]; then
      for file in "$group"{,"/$name"}/cpuset.{cpus,mems}; do cat "$group/../${file##*/}" >"$file"; done
    fi
    echo $$ >"$group/$name/cgroup.procs"
  done
  exec nsenter --net="/run/netns/$name" unshare --mount --pid --uts --ipc --cgroup --fork "$0" "$1"
fi

read -r supervisors_pid _ </proc/self/stat
echo "$supervisors_pid" >"/run/cluster/$name.pid"
mount --bind "/run/cluster/$name" "/run/cluster/$name"
cd "/run/cluster/$name"

mount -t tmpfs -o mode=755 tmpfs run
mount -t tmpfs -o mode=755 tmpfs dev
cp -a /dev/{null,zero,full,random,urandom,tty} dev
mkdir dev/{pts,shm}
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
ln -s null dev/kmsg

# The host's hierarchies of control groups, each from the node's own group down.
mount -t sysfs -o ro sysfs sys
[ -e /sys/fs/cgroup/cgroup.controllers ] || mount -t tmpfs -o mode=755 tmpfs sys/fs/cgroup
findmnt --raw --noheadings --types cgroup,cgroup2 --output TARGET,FSTYPE,FS-OPTIONS | while read -r target type options; do
  # A mount of version 2 with options would set them for the host too.
  [ "$type" = cgroup ] || options=rw
  mkdir -p ".$target"
  mount -t "$type" -o "$options" "$type" ".$target"
done

# The kernel's settings are read-only. The kubelet insists on writing some, so it gets copies of those.
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
[ ! -e proc/sysrq-trigger ] || mount --bind dev/null proc/sysrq-trigger
for setting in vm/{overcommit_memory,panic_on_oom} kernel/{panic,panic_on_oops,keys/root_maxkeys,keys/root_maxbytes}; do
  install -D -m 644 "proc/sys/$setting" "run/settings/$setting"
  mount --bind "run/settings/$setting" "proc/sys/$setting"
done

hostname "$name"
pivot_root . mnt
hash -r
umount --lazy /mnt
mount --make-rshared /
exec env -i container=other setpriv --bounding-set=-sys_time,-sys_module,-sys_rawio,-syslog,-audit_control /sbin/init
