#!/usr/bin/env bash
# Holds today's programs against those of format 1: each client, verifier and server with the
# other's, on objects and on folders. It builds both, so it is too slow for CI.
#
# Usage: tests/released.sh [RELEASED-BINARY TODAYS-BINARY]
set -euo pipefail
cd "$(dirname "$0")/.."
source tests/services/sandbox.sh
declare -r target=${CARGO_TARGET_DIR:-$PWD/target}

if (($# == 0)); then
  released=$(build_released --profile=dev)
  cargo build --locked
  set -- "$released" "$target/debug/ghostor"
fi
if [ -z "${GHOSTOR_SANDBOX:-}" ]; then
  install_missing ip iproute2
  sandboxed tests/released.sh "$(realpath "$1")" "$(realpath "$2")"
  exit
fi
declare -r old=$1 new=$2
make_scratch
cd "$scratch"

# Requires an exit code, and some text in what the command prints.
expect() {
  local status=0 printed
  printed=$("${@:3}" 2>&1) || status=$?
  [[ $status = "$1" && $printed = *$2* ]] && return
  echo "FAILED: ${*:3} gave $status: $printed" >&2
  return 1
}

serve() {
  "$1" server run --data "$2" --config server.toml --ledger http://127.0.0.1:7401 &>>"$2.log" &
  server=$!
  "$new" server wait --data "$2" >/dev/null
}

stop() {
  kill "$server"
  wait "$server"
}

printf 'work_bits = 4\ntoken_work_bits = 8\n' >server.toml
head -c 9000000 /dev/urandom >large
"$new" ledger-mock --data ledger --listen 127.0.0.1:7401 &>ledger.log &

echo "== objects, on each server"
for host in "$old" "$new"; do
  rm -rf server alice bob
  serve "$host" server
  "$new" --home alice init @server/address &>/dev/null
  "$old" --home bob init @server/address >bob.id 2>/dev/null
  "$new" --home alice put chart large >/dev/null
  "$new" --home alice share chart @bob.id --write >chart.link
  "$old" --home bob add chart @chart.link >/dev/null
  "$old" --home bob get chart | cmp - large
  "$old" --home bob put chart server.toml >/dev/null
  "$new" --home alice get chart | cmp - server.toml
  if [ "$host" = "$old" ]; then
    echo "== a released server has no folders, and nothing is spent on one"
    "$new" --home alice tokens balance --json >wallet
    expect 1 "no folders" "$new" --home alice folder create files
    "$new" --home alice tokens balance --json | cmp - wallet
  fi
  "$host" server close-epoch --data server >/dev/null
  for verifier in "$old" "$new"; do
    expect 0 verified "$verifier" --home alice verify
    expect 0 verified "$verifier" --home bob verify
  done
  [ "$host" = "$new" ] || stop
done

echo "== a released client is too old for a folder, and a released verifier is not"
"$new" --home alice folder create files >/dev/null
"$new" --home alice folder put files large large >/dev/null
"$new" --home alice folder share files @bob.id --write >files.link
"$old" --home bob add files @files.link >/dev/null
expect 1 "upgrade Ghostor" "$old" --home bob get files
expect 1 "upgrade Ghostor" "$old" --home bob put files large
"$new" --home alice folder get files large | cmp - large
"$old" --home alice get chart | cmp - server.toml
"$new" --home bob folder add shared @files.link >/dev/null
"$new" server close-epoch --data server >/dev/null
expect 0 verified "$old" --home alice verify

echo "== a released server leaves a data folder with segments alone"
stop
expect 1 "upgrade Ghostor" "$old" server run --data server

# Alice writes to one copy of the server. The other takes its place, and someone goes on there.
caught() {
  rm -rf copy alice-now bob-now
  cp -a server copy && cp -a alice alice-now && cp -a bob bob-now
  serve "$new" copy
  "$new" --home alice-now folder put files lost server.toml >/dev/null
  stop
  serve "$new" server
  "$@"
  "$new" server close-epoch --data server >/dev/null
  stop
  serve "$new" server
  expect 3 misbehaved "$old" --home alice-now verify
  expect 3 "" "$old" proof check alice-now/proofs/1.proof
  stop
}
echo "== a released verifier proves a rollback of a folder, and a fork"
caught true
caught "$new" --home bob-now folder put shared other server.toml
echo "All passed."
