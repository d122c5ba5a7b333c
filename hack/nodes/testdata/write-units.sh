#!/bin/bash
# Runs on a node. It installs the units that `manifest systemd` prints for several sets of flags.
set -euo pipefail
units=/etc/systemd/system

# plugin NAME SOCKET FLAG...: installs the unit that these flags print, and lists it for check-units.sh.
plugin() {
  kube-cloudkms manifest systemd --key-uri projects/e2e/locations/us-east1/keyRings/cluster/cryptoKeys/etcd "${@:3}" >"$units/$1.service"
  systemctl --quiet enable "$1"
  echo "$1 $2" >>/etc/plugins
}

# variant NAME SOCKET STATE-DIR FLAG...: a further plugin, which keeps out of the others' way.
variant() {
  plugin "$1" "$2" --path-to-unix-socket "$2" --state-dir "$3" --healthz-port 0 --metrics-port 0 "${@:4}"
}

plugin kube-cloudkms /var/run/kmsplugin/socket.sock

# An API server in a container often has a group that the host does not know.
variant group /var/lib/group/run/kms.sock /var/lib/group --socket-group 4242 --socket-mode 0660

# The plugin serves without its state directory, so the unit must start without it too.
mkdir /mnt/read-only
echo 'tmpfs /mnt/read-only tmpfs ro 0 0' >/etc/fstab
variant abstract @kms /mnt/read-only/state --healthz-port 81

# shellcheck disable=SC2016
odd='50% $off "a" \n;'
echo "$odd" >/etc/odd
install -D /usr/local/bin/kube-cloudkms "/opt/50% off/kms"
variant odd '/tmp/a b/kms.sock' "/srv/$odd" --binary '/opt/50% off/kms' --key-suffix "$odd" --env "NOTE=$odd"

# Nothing listens at this plugin's metadata address, so only the credentials file can give it a token.
mkdir -m 0700 /root/files
printf 'node@e2e.iam.gserviceaccount.com' >/root/files/token
echo 'key-suffix: from-file' >/root/files/config.yaml
cat >/root/files/credentials.json <<END
{"type": "external_account", "token_url": "http://127.0.0.1:8085/v1/token", "credential_source": {"file": "/root/files/token"},
 "audience": "//iam.googleapis.com/projects/1/locations/global/workloadIdentityPools/nodes/providers/nodes",
 "subject_token_type": "urn:ietf:params:oauth:token-type:jwt"}
END
variant files /dev/shm/kms/kms.sock /root/kms/state --config /root/files/config.yaml \
  --credentials-file /root/files/credentials.json --env GCE_METADATA_HOST=127.0.0.1:1

# The checks stand in for k3s, which the plugins must start before.
cat >$units/k3s.service <<END
[Service]
Type=oneshot
ExecStart=bash /root/check-units.sh
StandardOutput=file:/run/checks
[Install]
WantedBy=multi-user.target
END
systemctl --quiet enable k3s
