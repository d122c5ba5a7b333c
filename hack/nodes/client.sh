#!/usr/bin/env bash
# Every second, writes a Secret through the load balancer and reads it back. It prints one line for each try.
set -uo pipefail
cd /run/cluster || exit

request() {
  curl --silent --show-error --fail-with-body --max-time 30 --cacert ca.crt --cert admin.pem "$@" \
    'https://10.77.0.1:6443/api/v1/namespaces/default/secrets/client?fieldManager=client' 2>&1
}

for ((try = 1000; ; try++)); do
  sleep 1 &
  # Digits are valid base64 in groups of four.
  value=$try$try$try$try
  secret="{apiVersion: v1, kind: Secret, metadata: {name: client}, data: {value: '$value'}}"
  if reply=$(request --request PATCH --header 'Content-Type: application/apply-patch+yaml' --data "$secret") &&
    reply=$(request) && [[ $reply == *"\"value\": \"$value\""* ]]; then
    printf '%(%T)T ok\n' -1
  else
    printf '%(%T)T error: %s\n' -1 "${reply//$'\n'/ }"
  fi
  wait
done
