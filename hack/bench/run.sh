#!/usr/bin/env bash
# Measures the plugin against others, and prints Markdown tables. Needs Linux, Rust and Go.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/../lib.sh"
. hack/e2e/tools.sh

usage() {
  cat <<'END'
Usage: hack/bench/run.sh [OPTION]... [PART]...

Parts (default: calls startup scale size):
  quick     calls, for the plugin and the Go no-op alone, at 0 ms; for tuning
  calls     time, rate, CPU and memory of Status, Encrypt and Decrypt, at 0 and 20 ms
  startup   from process start to 1,000 seeds decrypted
  scale     10,000 seeds under 1,000 KEKs
  flood     cached Decrypts beside a flood of made-up annotations
  size      bytes added to each object
  list      a real API server's first full list, with 10, 100 and 1,000 seeds
  operator  reencrypt and audit, in the format of `go test -bench`
  agent     from a rotation to "finished" on two API servers, and the agent's cost when idle
  all       all but quick

The first use of list, operator or agent builds kube-apiserver and etcd, which takes minutes.

Options:
  --google-plugin PATH  also run this binary of Google's plugin, on the emulator
  --socket PATH         also drive this running plugin, in quick, calls and size; repeatable.
                        It gets as many calls as it can answer, and its KMS may charge for them
  --awake               keep every core from sleeping, with a loop of the lowest priority. A busy
                        host takes milliseconds to wake a virtual core, which hides the tails
  --rounds N            turns for each contender (7)
  --turn DURATION       length of one measurement with one caller (250ms)
  --keks N              KEKs in scale (1000)
  --objects N           Secrets in list (1000) and in operator and agent (10000)

Set both E2E_PLUGIN and E2E_EMULATOR to use those binaries instead of a release build.
A wrong answer fails the run. A missed target does not.
END
}

# Each loop ends with this script, however that ends.
keep_awake() {
  for _ in $(seq "$(nproc)"); do
    chrt --idle 0 bash -c "while kill -0 $$; do :; done" >/dev/null 2>&1 &
  done
}

parts=() flags=() operator_flags=() awake=
while [ $# -gt 0 ]; do
  case $1 in
    -h | --help) usage && exit ;;
    --awake) awake=yes ;;
    --*=*) set -- "${1%%=*}" "${1#*=}" "${@:2}" && continue ;;
    --google-plugin | --socket | --rounds | --turn | --keks | --objects)
      value=${2:-}
      [ -n "$value" ] || wrong "$1 needs a value"
      case $1 in
        --google-plugin)
          value=$(given_path "$value")
          [[ -f $value && -x $value ]] || wrong "$value is not a program"
          ;;
        --socket) [[ $value == @* || $value == unix://* ]] || value=$(given_path "$value") ;;
        --objects) operator_flags=("$1=$value") ;;
      esac
      flags+=("$1=$value")
      shift
      ;;
    quick | calls | startup | scale | flood | size | list | operator | agent) parts+=("$1") ;;
    all) parts+=(calls startup scale flood size list operator agent) ;;
    *) wrong "$1 is neither an option nor a part" ;;
  esac
  shift
done
[ ${#parts[@]} -gt 0 ] || parts=(calls startup scale size)
wanted() { [[ " ${parts[*]} " == *" $1 "* ]]; }

build_binaries release
make_work_dir
if wanted list || wanted operator || wanted agent; then link_tools "$work" newest; fi
cd hack

if [[ ! "${parts[*]}" =~ ^(operator|agent| )+$ ]]; then
  go build -o "$work/noop" ./bench/noop
  go test -c -o "$work/bench" ./bench
  [ -z "$awake" ] || keep_awake
  "$work/bench" -test.run "^Test($(IFS='|' && echo "${parts[*]^}"))\$" --noop "$work/noop" "${flags[@]}"
fi

# go_bench HEADING PATTERN
go_bench() {
  printf '### %s\n\n```\n' "$1"
  go test -timeout=60m -run '^$' -bench "$2" -benchtime 1x ./e2e "${operator_flags[@]}"
  printf '```\n'
}
if wanted operator; then go_bench 'reencrypt and audit' 'Reencrypt|Audit'; fi
if wanted agent; then go_bench 'The agent' Agent; fi
