# shellcheck shell=bash
# Sourced by the scripts that need real services: packages, namespaces, and cleaning up.

# Takes pairs of a program and the Debian package that has it.
install_missing() {
  local missing=()
  while (($#)); do
    PATH=$PATH:/usr/sbin:/sbin command -v "$1" >/dev/null || missing+=("$2")
    shift 2
  done
  ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
}

install_packages() {
  local missing=("$@") as_root=()
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  # Debian would start its Tor daemon on installing, and that would join the public network.
  if [[ " ${missing[*]} " = *" tor "* && ! -e /usr/sbin/policy-rc.d ]]; then
    printf '#!/bin/sh\nexit 101\n' | "${as_root[@]}" install -m 755 /dev/stdin /usr/sbin/policy-rc.d
    local status=0
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" || status=$?
    "${as_root[@]}" rm /usr/sbin/policy-rc.d
    "${as_root[@]}" systemctl disable tor 2>/dev/null || true
    return "$status"
  fi
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# Takes a folder's name and what to install there, beside the build. Sets $venv.
install_from_pypi() {
  venv=$(realpath -m "${CARGO_TARGET_DIR:-target}/$1")
  [ ! -e "$venv/installed" ] || return 0
  install_missing python3 python3
  python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
  python3 -m venv "$venv"
  "$venv/bin/pip" install --quiet "${@:2}"
  touch "$venv/installed"
}

install_python_tools() {
  install_from_pypi python-tools boto3 awscli ruff
  export GHOSTOR_PYTHON_TOOLS=$venv/bin
}

# Runs a command with its own mounts, and no network but its own loopback.
sandboxed() {
  local as_root=()
  [ "$(id -u)" = 0 ] || as_root=(--map-root-user)
  PATH=$PATH:/usr/sbin:/sbin GHOSTOR_SANDBOX=1 unshare "${as_root[@]}" --net --mount \
    sh -c 'ip link set lo up && exec "$@"' sandbox "$@"
}

# Makes $scratch. At exit it goes, after every job of this shell.
make_scratch() {
  scratch=$(mktemp -d)
  trap clean_up EXIT
}

clean_up() {
  # shellcheck disable=SC2181 # This is the status that the script ends with.
  (($? == 0)) || grep -rIh '\[err\]' "$scratch" >&2 || true
  jobs -p | xargs -r kill 2>/dev/null || true
  wait
  rm -rf "$scratch"
}

# Runs a command until it succeeds, for so many seconds at most.
wait_for() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@"; do
    ((SECONDS < deadline)) || { echo "gave up waiting for: $*" >&2 && return 1; }
    sleep 0.5
  done
}

# Builds format 1, with `--release` or `--profile=dev`, and prints the path of its binary.
build_released() {
  local -r release=cfcd99e
  local -r tree=${CARGO_TARGET_DIR:-$PWD/target}/$release
  local profile=debug
  [ "${1:-}" != --release ] || profile=release
  mkdir -p "$tree" && git archive "$release" | tar -x -C "$tree" &&
    (cd "$tree" && CARGO_TARGET_DIR=target cargo build --locked "$@") &&
    realpath "$tree/target/$profile/ghostor"
}
