//! `ghostor server copy`, to and from shared stores.

use super::fleet::Fleet;
use crate::moving::users_go_on_across;
use crate::support::process::{Cluster, start_server, text};
use crate::support::stores::{new_prefix, new_records};
use crate::support::{copy_folder, noise};

#[tokio::test]
#[ignore = "needs PostgreSQL and Ceph"]
async fn an_embedded_server_moves_to_postgres_and_s3_and_back() {
    let mut cluster = Cluster::embedded("");
    users_go_on_across(&mut cluster, &["--records", &new_records(), "--blobs", &new_prefix()])
        .await;
    let disk = format!("file://{}", text(&cluster.path("disk")));
    users_go_on_across(&mut cluster, &["--records", "sled", "--blobs", &disk]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and Ceph"]
async fn records_and_content_move_apart() {
    users_go_on_across(&mut Cluster::embedded(""), &["--blobs", &new_prefix()]).await;
    let mut cluster = Cluster::embedded("");
    users_go_on_across(&mut cluster, &["--records", &new_records()]).await;

    // A second process would not see the files that the first one writes.
    copy_folder(&cluster.path("data"), &cluster.path("second"));
    let log = start_server(cluster.folder.path(), "second", "127.0.0.1:0", None).err().unwrap();
    assert!(log.contains("processes must share it"), "{log}");
}

#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn processes_that_a_move_leaves_behind_sign_nothing_more() {
    let mut fleet = Fleet::start("");
    let alice = fleet.person("alice", 1);
    alice.put("chart", noise(100_000));
    fleet.processes[0] = None;
    fleet.admin(0, "copy", &["--records", &new_records()]).exits(0);

    alice.run(&["get", "chart"]).fails_with("out of service");
    assert!(fleet.admin(1, "status", &[]).exits(1).text().contains("has moved the server"));
    assert!(fleet.try_restart(2).unwrap_err().contains("not this folder's records"));

    std::fs::write(fleet.cluster.path("server.toml"), "").unwrap();
    std::fs::copy(fleet.folder(0).join("storage"), fleet.folder(1).join("storage")).unwrap();
    fleet.try_restart(1).unwrap();
    assert!(alice.run(&["get", "chart"]).exits(0).stdout == noise(100_000));
    fleet.close_epoch(1);
    alice.ok(&["verify"]);
}
