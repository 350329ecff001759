#!/usr/bin/env bash
# Overwrites the same objects epoch after epoch, with short retention, and prints the server's
# highest use of disk and memory in each tenth of the run. Needs Linux.
#
# Usage: bench/steady-load.sh [EPOCHS=200]
set -euo pipefail
cd "$(dirname "$0")/.."
source tests/services/sandbox.sh
declare -ri epochs=${1:-200} objects=40
cargo build --release --quiet
declare -r ghostor=${CARGO_TARGET_DIR:-target}/release/ghostor
make_scratch
export GHOSTOR_HOME=$scratch/home GHOSTOR_SERVER_DATA=$scratch/data

GHOSTOR_SERVER_GRACE=0s "$ghostor" server run --listen 127.0.0.1:0 --retention '3 epochs' &>/dev/null &
declare -ri server=$!
wait_for 60 test -s "$scratch/data/address"
"$ghostor" init "@$scratch/data/address" &>/dev/null
# The first size is kept among the records, and the second in files.
head -c 60000 /dev/urandom >"$scratch/0"
head -c 300000 /dev/urandom >"$scratch/1"

declare -i disk=0 memory=0 now
printf '%s\n' '| Epoch | Disk | Memory |' '|---|---|---|'
for ((epoch = 1; epoch <= epochs; epoch++)); do
  for ((object = 0; object < objects; object++)); do
    "$ghostor" put "$object" "$scratch/$((object % 4 == 0))" 2>/dev/null
  done
  "$ghostor" server close-epoch >/dev/null
  ((epoch % 3)) || "$ghostor" verify &>/dev/null
  # Files go while `du` runs.
  now=$({ du -sm "$scratch/data" 2>/dev/null || true; } | cut -f 1)
  disk=$((now > disk ? now : disk))
  now=$(awk '/^VmRSS/ { print int($2 / 1024) }' "/proc/$server/status")
  memory=$((now > memory ? now : memory))
  if ((epoch % (epochs / 10) == 0)); then
    echo "| $epoch | $disk MiB | $memory MiB |"
    disk=0 memory=0
  fi
done
"$ghostor" server scrub
