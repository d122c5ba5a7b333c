#!/usr/bin/env bash
# Process 1 of the namespaces that hold a whole cluster: supervisor.sh STATE-DIR EMULATOR
# It makes the network, and runs the emulator and the load balancer. When it ends, the kernel ends everything else.
set -euo pipefail
[ $$ = 1 ] || { echo "error: only cluster.sh starts this script" >&2 && exit 1; }

# Until /proc is mounted anew, it shows the id that this process has on the host.
read -r host_pid _ </proc/self/stat
echo "$host_pid" >"$1/pid"
mount -t proc proc /proc
# The nodes' disks are in memory, and vanish with this mount.
mount -t tmpfs -o mode=755,size=75% tmpfs /run
mkdir /run/cluster && cd /run/cluster

ip link set lo up
ip link add bridge type bridge
ip address add 10.77.0.1/24 dev bridge
ip link set bridge up

ssh-keygen -q -t ed25519 -N '' -f client_key
ssh-keygen -q -t ed25519 -N '' -f host_key
echo "* $(<host_key.pub)" >known_hosts
cat >ssh_config <<END
User root
IdentityFile $PWD/client_key
UserKnownHostsFile $PWD/known_hosts
KexAlgorithms curve25519-sha256
BatchMode yes
ConnectTimeout 20
ServerAliveInterval 20
LogLevel error
END

cat >haproxy.cfg <<'END'
listen api-servers
  bind 10.77.0.1:6443
  timeout connect 1s
  timeout client 1h
  timeout server 1h
  retries 3
  option redispatch 1
  option httpchk GET /readyz
  timeout check 10s
  default-server check check-ssl verify none inter 1s fall 1 rise 1
END
for node in {1..9}; do echo "  server cp-$node 10.77.0.1$node:6443"; done >>haproxy.cfg
haproxy -db -f haproxy.cfg &

"$2" --port 8085 --seed nodes --key projects/e2e/locations/us-east1/keyRings/cluster/cryptoKeys/etcd &
socat tcp-listen:8085,bind=10.77.0.1,reuseaddr,nodelay,backlog=128,fork tcp:127.0.0.1:8085,nodelay &

touch ready
# A shell that waits also collects the processes that end under it.
sleep infinity &
wait
