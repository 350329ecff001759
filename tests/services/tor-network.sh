# shellcheck shell=bash
# Sourced inside the sandbox. `start_tor_network DIR` starts a private network and leaves in DIR:
#
#   arti.toml               settings that make the built-in Tor use this network
#   bridge, bridge-obfs4    two lines for one bridge
#   service/NAME/hostname   the onion services of a stand-alone tor, as listed below
#
# Another tor takes SOCKS connections on port 9050, on 9052 without isolation by login, and on 9053
# with its own error codes. The ports are fixed, as the namespace is ours.

AUTHORITIES=(1 2 3)
RELAYS=(4 5 6 7 8 9 10)

start_tor_network() {
  local net=$1 node
  [ "$(ip -o link | wc -l)" = 1 ] || { echo "Tor runs only where loopback is all" >&2 && return 1; }
  # Stands for a host on the internet, which an exit can reach and which needs TLS.
  ip address add 198.51.100.1/32 dev lo
  mkdir -p "$net"
  for node in "${AUTHORITIES[@]}" "${RELAYS[@]}" 11; do make_keys "$net/$node" "$node"; done
  write_shared_settings "$net"

  # The first vote comes once every relay has had time to announce itself.
  local offset=$((($(date +%s) + ${GHOSTOR_TOR_LEAD:-20}) % 1800))
  for node in "${AUTHORITIES[@]}"; do
    start_tor "$net" "$node" "$(relay_settings "$node")" "DirPort 127.0.0.1:$((6000 + node))" \
      'AuthoritativeDirectory 1' 'V3AuthoritativeDirectory 1' "V3BandwidthsFile $net/bandwidths" \
      'V3AuthVotingInterval 1800' 'V3AuthVoteDelay 2' 'V3AuthDistDelay 2' \
      'TestingV3AuthInitialVotingInterval 1800' "TestingV3AuthVotingStartOffset $offset" \
      'TestingV3AuthInitialVoteDelay 2' 'TestingV3AuthInitialDistDelay 2' \
      'TestingDirAuthVoteGuard *' 'TestingDirAuthVoteHSDir *' 'ExitPolicy reject *:*' \
      'AuthDirMaxServersPerAddr 0' "ConsensusParams $CONSENSUS"
  done
  for node in "${RELAYS[@]}"; do
    start_tor "$net" "$node" "$(relay_settings "$node")" \
      'ExitRelay 1' 'ExitPolicyRejectPrivate 0' 'ExitPolicy accept *:*'
  done
  wait_for $((${GHOSTOR_TOR_LEAD:-20} + 70)) test -s "$net/1/cached-microdesc-consensus"
  if (($(grep -c '^s .*Running' "$net/1/cached-microdesc-consensus") < ${#AUTHORITIES[@]} + ${#RELAYS[@]})); then
    echo "some relays missed the first vote; on a slow machine, raise GHOSTOR_TOR_LEAD" >&2
    return 75
  fi

  start_tor "$net" 11 "$(relay_settings 11)" 'BridgeRelay 1' 'PublishServerDescriptor 0' \
    "ServerTransportPlugin obfs4 exec $(command -v obfs4proxy)" \
    'ServerTransportListenAddr obfs4 127.0.0.1:5111'
  start_tor "$net" client 'SocksPort 9050' 'SocksPort 9052 NoIsolateSOCKSAuth' 'SocksPort 9053 ExtendedErrors'
  start_tor "$net" service 'SocksPort 0' 'ControlPort 9051' \
    "HiddenServiceDir $net/service/server" 'HiddenServicePort 7400 127.0.0.1:7500' \
    'HiddenServicePort 7401 127.0.0.1:7501' \
    "HiddenServiceDir $net/service/watched" 'HiddenServicePort 7400 127.0.0.1:7600' \
    'HiddenServiceExportCircuitID haproxy' \
    "HiddenServiceDir $net/service/ahead" 'HiddenServicePort 7400 127.0.0.1:7610' \
    'HiddenServiceExportCircuitID haproxy' \
    "HiddenServiceDir $net/service/synced" 'HiddenServicePort 7400 127.0.0.1:7620' \
    'HiddenServiceExportCircuitID haproxy'
  for node in "${RELAYS[@]}" 11 client service; do
    wait_for 120 grep -qs 'Bootstrapped 100' "$net/$node/log"
  done
  wait_for 30 test -s "$net/11/pt_state/obfs4_bridgeline.txt"
  echo "127.0.0.1:5011 $(fingerprint "$net/11")" >"$net/bridge"
  echo "obfs4 127.0.0.1:5111 $(fingerprint "$net/11")" \
    "$(grep -o 'cert=.*' "$net/11/pt_state/obfs4_bridgeline.txt")" >"$net/bridge-obfs4"
}

# On loopback, Tor would learn to give up on a circuit after milliseconds, and would remember that.
# Arti takes the length of a time period from `hsdir_interval`.
CONSENSUS='cbtmintimeout=10000 hsdir_interval=720'

make_keys() {
  local dir=$1
  mkdir -m 700 "$dir" "$dir/keys"
  if [[ " ${AUTHORITIES[*]} " = *" $2 "* ]]; then
    (cd "$dir/keys" && echo | tor-gencert --create-identity-key --passphrase-fd 0 >/dev/null)
  fi
  printf '%s\n' "DataDirectory $dir" 'ORPort 127.0.0.1:1' >"$dir/torrc"
  tor --quiet --defaults-torrc "$dir/torrc" -f "$dir/torrc" --list-fingerprint >/dev/null
}

fingerprint() { cut -d ' ' -f 2 "$1/fingerprint"; }

write_shared_settings() {
  local net=$1 node identity identities='' fallbacks=''
  printf '%s\n' 'TestingTorNetwork 1' 'ShutdownWaitLength 0' >"$net/torrc"
  for node in "${AUTHORITIES[@]}"; do
    identity=$(awk '/^fingerprint/ { print $2 }' "$net/$node/keys/authority_certificate")
    echo "DirAuthority node$node orport=$((5000 + node)) no-v2 v3ident=$identity" \
      "127.0.0.1:$((6000 + node)) $(fingerprint "$net/$node")" >>"$net/torrc"
    identities+="'$identity', "
    fallbacks+="{ rsa_identity = '$(fingerprint "$net/$node")', orports = ['127.0.0.1:$((5000 + node))'],"
    fallbacks+=" ed_identity = '$(cut -d ' ' -f 2 "$net/$node/fingerprint-ed25519")' }, "
  done
  # Without measurements, too few relays get a weight above zero.
  date +%s >"$net/bandwidths"
  for node in "${AUTHORITIES[@]}" "${RELAYS[@]}"; do
    echo "node_id=\$$(fingerprint "$net/$node") bw=1000" >>"$net/bandwidths"
  done
  cat >"$net/arti.toml" <<END
address_filter.allow_local_addrs = true
path_rules = { ipv4_subnet_family_prefix = 33, ipv6_subnet_family_prefix = 129 }
[tor_network]
authorities.v3idents = [$identities]
fallback_caches = [$fallbacks]
END
}

relay_settings() {
  printf '%s\n' "Nickname node$1" 'Address 127.0.0.1' "ORPort 127.0.0.1:$((5000 + $1))" \
    'SocksPort 0' 'AssumeReachable 1' 'ServerDNSDetectHijacking 0'
}

# Takes the network's folder, the node's name, and lines of its settings.
start_tor() {
  local net=$1 dir=$1/$2
  shift 2
  install -d -m 700 "$dir"
  printf '%s\n' "DataDirectory $dir" "Log notice file $dir/log" "$@" >"$dir/torrc"
  tor --hush --defaults-torrc "$net/torrc" -f "$dir/torrc" >"$dir/output" 2>&1 &
}
