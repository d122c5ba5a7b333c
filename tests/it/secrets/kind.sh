#!/bin/sh
# A kind of one's own, for a service whose one token is in the file $SERVICE/token. It keeps each
# request, and obeys a file that is named after the step in place of its own answer.
read -r request
printf '%s\n' "$request" >>"$SERVICE/requests"
field() { printf '%s' "$request" | sed -n "s/.*\"$1\":\"\\([^\"]*\\)\".*/\\1/p"; }
step=$(field step)
if [ -e "$SERVICE/$step" ]; then
  # shellcheck source=/dev/null
  . "$SERVICE/$step"
  exit
fi
case $step in
create) echo "{\"payload\": \"token-$(field password)\"}" ;;
set) field payload >"$SERVICE/token" && echo '{}' ;;
test) [ "$(field payload)" = "$(cat "$SERVICE/token")" ] && echo '{"works": true}' || echo '{"works": false}' ;;
revoke) echo '{}' ;;
esac
