#!/usr/bin/env bash
# Sends one large object through a second user, with ledger, server and clients as separate
# processes, and prints the time and peak memory of each. Needs Linux and GNU time.
#
# Usage: bench/large-object.sh [MIB=1024] [fjall|sled]
set -euo pipefail
cd "$(dirname "$0")/.."
declare -ri mebibytes=${1:-1024}
declare -r records=${2:-fjall}
[ -x /usr/bin/time ] || { echo "this needs GNU time (Debian's package 'time')" >&2; exit 1; }

cargo build --release --quiet
declare -r ghostor=${CARGO_TARGET_DIR:-target}/release/ghostor
scratch=$(mktemp -d)
declare -a services=()
trap 'kill "${services[@]}"; wait; rm -rf "$scratch"' EXIT

# start NAME ARGUMENT...: runs a service in the folder NAME, and waits for its address.
start() {
  local -r name=$1
  shift
  "$ghostor" "$@" --data "$scratch/$name" --listen 127.0.0.1:0 >/dev/null &
  services+=($!)
  until [ -s "$scratch/$name/address" ]; do
    kill -0 $!
    sleep 0.1
  done
}

# measure LABEL HOME ARGUMENT...
measure() {
  local -r label=$1 home=$2
  shift 2
  /usr/bin/time -f "$label: %e s, peak %M KiB" "$ghostor" --home "$scratch/$home" "$@"
}

start ledger ledger-mock
start server server run --ledger "$(cat "$scratch/ledger/address")" --records "$records"
for home in alice bob; do
  "$ghostor" --home "$scratch/$home" init "@$scratch/server/address" >"$scratch/$home.id" 2>/dev/null
done
head -c "${mebibytes}M" /dev/urandom >"$scratch/in"

measure "put, from a file" alice put large "$scratch/in"
measure "put, from a pipe" alice put large - < <(cat "$scratch/in")
measure share alice share large "@$scratch/bob.id" >"$scratch/link"
"$ghostor" --home "$scratch/bob" add large "@$scratch/link"
measure get bob get large "$scratch/out"
cmp "$scratch/in" "$scratch/out"
"$ghostor" server close-epoch --data "$scratch/server"
"$ghostor" --home "$scratch/bob" verify
awk '/^VmHWM/ { print "server: peak " $2 " KiB" }' "/proc/${services[1]}/status"
