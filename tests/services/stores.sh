# shellcheck shell=bash
# Sourced by the scripts that need PostgreSQL and Ceph's S3 gateway. Both run as jobs of the shell.

install_stores() {
  install_missing ceph-mon ceph-mon ceph-osd ceph-osd radosgw radosgw curl curl nginx nginx-light
  compgen -G '/usr/lib/postgresql/*/bin/postgres' >/dev/null || install_packages postgresql
  [ -e /usr/lib/nginx/modules/ngx_stream_module.so ] || install_packages libnginx-mod-stream
}

# Takes a folder. Exports $GHOSTOR_POSTGRES, a URL that lacks its database, and $GHOSTOR_S3, one
# with PREFIX in the place of its prefix. The benchmark reads the processes' ids.
start_stores() {
  mkdir -p "$1"
  tests/services/postgres "$1/postgres" 5432 -c max_connections=200 2>"$1/postgres.log" &
  export GHOSTOR_POSTGRES_PID=$!
  export GHOSTOR_POSTGRES=postgres://ghostor:open-sesame@127.0.0.1:5432
  start_ceph "$1/ceph" >"$1/ceph.log" 2>&1
  export GHOSTOR_S3='s3://ghostor:open-barley@content/PREFIX?endpoint=http://127.0.0.1:7480'
  export AWS_EC2_METADATA_DISABLED=true
  wait_for 60 pg_isready --quiet --host 127.0.0.1
}

start_ceph() {
  local folder=$1 cluster osd
  cluster=$(</proc/sys/kernel/random/uuid) osd=$(</proc/sys/kernel/random/uuid)
  mkdir -p "$folder"/{mon,osd,rgw}
  export CEPH_CONF=$folder/ceph.conf
  cat >"$CEPH_CONF" <<EOF
[global]
fsid = $cluster
mon_host = v2:127.0.0.1:3300
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
ms_bind_msgr1 = false
ms_mon_client_mode = crc
auth_cluster_required = none
auth_service_required = none
auth_client_required = none
osd_pool_default_size = 1
osd_pool_default_pg_num = 8
osd_pool_default_pg_autoscale_mode = off
osd_crush_chooseleaf_type = 0
run_dir = $folder
crash_dir = $folder
admin_socket = $folder/\$name.\$pid.sock
log_file = $folder/\$name.log
[mon]
mon_data = $folder/mon
mon_data_avail_crit = 1
mon_cluster_log_file = $folder/cluster.log
[osd]
osd_data = $folder/osd
osd_objectstore = memstore
memstore_device_bytes = 8000000000
osd_fast_shutdown = true
[client.rgw]
rgw_data = $folder/rgw
rgw_frontends = beast endpoint=127.0.0.1:7480 tcp_nodelay=1
rgw_enable_apis = s3
rgw_thread_pool_size = 32
EOF
  monmaptool --create --fsid "$cluster" --addv a '[v2:127.0.0.1:3300]' "$folder/monmap"
  ceph-mon --mkfs --id a --monmap "$folder/monmap"
  ceph-mon --foreground --id a &
  ceph --connect-timeout 60 osd new "$osd"
  ceph-osd --mkfs --id 0 --osd-uuid "$osd"
  ceph-osd --foreground --id 0 &
  GHOSTOR_CEPH_PIDS=$!
  radosgw --foreground --name client.rgw &
  export GHOSTOR_CEPH_PIDS+=" $!"
  wait_for 120 curl --silent --noproxy '*' http://127.0.0.1:7480
  radosgw-admin user create --uid ghostor --display-name Ghostor --access-key ghostor --secret open-barley
  curl --fail --silent --show-error --noproxy '*' --request PUT --user ghostor:open-barley \
    --aws-sigv4 aws:amz:us-east-1:s3 --header 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
    http://127.0.0.1:7480/content
}
