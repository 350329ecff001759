#!/usr/bin/env bash
# Prints the latency of a 1 KiB read from an onion service under each linkability setting, on a
# private Tor network in a namespace of its own.
set -euo pipefail
cd "$(dirname "$0")/.."
source tests/services/sandbox.sh
declare -r built=${CARGO_TARGET_DIR:-target}/release

if [ -z "${GHOSTOR_TOR_NETWORK:-}" ]; then
  install_missing tor tor obfs4proxy obfs4proxy ip iproute2
  cargo build --release --quiet --bins --examples
  sandboxed tests/services/run --with-tor bench/linkability.sh
  exit
fi

make_scratch
declare -r tor_config=$GHOSTOR_TOR_NETWORK/arti.toml
GHOSTOR_SERVER_TOR_CONFIG=$tor_config "$built/ghostor" server run --onion --data "$scratch" >/dev/null &
wait_for 240 test -s "$scratch/address"
"$built/examples/linkability" "$(cat "$scratch/address")" "$tor_config" 127.0.0.1:9050
