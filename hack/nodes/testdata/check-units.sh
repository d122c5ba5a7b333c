#!/bin/bash
# Runs on a node at each boot, and checks the plugins of write-units.sh.
set -u
echo >>/var/boots
boot=$(wc -l </var/boots) failed=0 odd=$(cat /etc/odd)

# check WHAT COMMAND...
check() {
  local output
  if output=$("${@:2}" 2>&1); then echo "ok: $1"; else echo "FAILED: $1: $output" && failed=1; fi
}
same() { [ "$1" = "$2" ] || { echo "\"$1\" is not \"$2\"" && false; }; }
property() { systemctl show --value --property "$2" "$1"; }
listens() { : <"/dev/tcp/127.0.0.1/$1"; }
status() { kube-cloudkms status --path-to-unix-socket "$1" --timeout 1m --output json; }
eventually() {
  local deadline=$((SECONDS + 300))
  until "$@" >/run/output 2>&1; do
    if ((failed || SECONDS > deadline)); then cat /run/output && return 1; fi
    sleep 1
  done
}

# No wait here: systemd starts this script only once each unit is ready.
while read -r name _; do
  check "$name is running before k3s starts" same "$(property "$name" SubState)" running
done </etc/plugins

while read -r name socket; do
  check "$name encrypts and decrypts" eventually status "$socket"
  grep -o '"key_id": *"[^"]*' /run/output >"/var/key-id-$name-$boot"
  check "$name started at the first try" same "$(property "$name" NRestarts)" 0
done </etc/plugins

for dir in /var/lib/kube-cloudkms /root/kms/state "/srv/$odd"; do
  check "the state is saved in $dir" eventually test -s "$dir/state.json"
  check "$dir is private" same "$(stat --format %a "$dir")" 700
done
check "the socket has its group" same "$(stat --format '%g %a' /var/lib/group/run/kms.sock)" "4242 660"
check "a member of that group can connect" \
  setpriv --reuid 4242 --regid 4242 --clear-groups kube-cloudkms status --path-to-unix-socket /var/lib/group/run/kms.sock --timeout 1m
check "a port below 1024 is served" eventually listens 81
check "an odd flag arrives unchanged" grep -qzFx -- "--key-suffix=$odd" "/proc/$(property odd MainPID)/cmdline"
check "an odd variable arrives unchanged" grep -qzFx "NOTE=$odd" "/proc/$(property odd MainPID)/environ"
check "the default unit has no capabilities" grep -x 'CapEff:.0*' "/proc/$(property kube-cloudkms MainPID)/status"
if ((boot == 2)); then
  check "the key_id outlives the reboot" same "$(cat /var/key-id-kube-cloudkms-2)" "$(grep . /var/key-id-kube-cloudkms-1 || echo none)"
fi

if ((failed)); then
  while read -r name _; do journalctl --boot --no-pager --lines 8 --unit "$name"; done </etc/plugins
  exit 1
fi
echo "Boot $boot passed."
