//! Restarts, backups, scrubs, copies and sweeps of a server that has segments.

use std::fs;

use ghostor_proto::Version;
use ghostor_proto::segment::SegmentName;
use ghostor_server::internal::{Batch, Engine, keys, open_records, rows};

use super::scene::*;
use crate::monitoring::http_get;
use crate::support::hand::Hand;
use crate::support::process::{Cluster, EASY_WORK, text};
use crate::support::{eventually, files_under};

/// A folder with segments that are held, loose and dropped, of both sizes.
async fn filled(cluster: &Cluster) -> (Scene, Vec<Sample>) {
    let (mut scene, mut samples) = (Scene::at(Hand::to(&cluster.address).await).await, Vec::new());
    for blocks in [1, FILED] {
        let dropped = scene.hold(blocks).await;
        scene.commit(&[], &[&dropped]).await;
        samples.extend([scene.hold(blocks).await, scene.put(blocks).await, dropped]);
    }
    (scene, samples)
}

async fn assert_whole(cluster: &Cluster, scene: &mut Scene, samples: &[Sample]) {
    scene.hand = Hand::to(&cluster.address).await;
    for sample in samples {
        assert!(scene.has(sample).await);
    }
    assert_eq!(scene.usage().await, usage(1 + FILED, 1 + FILED));
    scene.commit(&[], &[]).await;
    cluster.admin("scrub", "data", &[]).exits(0);
}

#[tokio::test]
async fn segments_outlast_a_kill_and_a_restore() {
    let mut cluster = Cluster::start();
    let (mut scene, samples) = filled(&cluster).await;
    cluster.restart();
    assert_whole(&cluster, &mut scene, &samples).await;
    let file = cluster.path("backup");
    cluster.admin("backup", "data", &[text(&file)]).exits(0);
    cluster.admin("restore", "new", &[text(&file)]).exits(0);
    cluster.put_back("new");
    cluster.restart();
    assert_whole(&cluster, &mut scene, &samples).await;
}

#[tokio::test]
async fn segments_move_to_other_stores() {
    let mut cluster = Cluster::embedded("");
    let (mut scene, samples) = filled(&cluster).await;
    cluster.stop();
    let disk = format!("file://{}", text(&cluster.path("disk")));
    cluster.admin("copy", "data", &["--records", "sled", "--blobs", &disk]).exits(0);
    fs::write(cluster.path("server.toml"), EASY_WORK).unwrap();
    fs::remove_dir_all(cluster.path("data/content")).unwrap();
    cluster.restart();
    assert_whole(&cluster, &mut scene, &samples).await;
}

#[tokio::test]
async fn no_segment_is_taken_for_an_orphan() {
    let mut cluster = Cluster::embedded("");
    let (mut scene, samples) = filled(&cluster).await;
    cluster.stop();
    let content = cluster.path("data/content");
    fs::create_dir_all(content.join("00")).unwrap();
    fs::write(content.join("00").join("2".repeat(30)), "x").unwrap();
    for file in files_under(&content) {
        fs::File::open(file).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    cluster.restart();
    eventually(|| cluster.log().contains("removed content that nothing refers to"));
    assert_whole(&cluster, &mut scene, &samples).await;
}

#[tokio::test]
async fn a_spoiled_or_lost_file_is_named_by_scrub_and_the_rest_still_reads() {
    let cluster = Cluster::embedded("");
    let mut scene = Scene::at(Hand::to(&cluster.address).await).await;
    let spoiled = scene.hold(FILED).await;
    let file = files_under(&cluster.path("data/content")).remove(0);
    let other = scene.hold(FILED).await;
    let assert_named = || {
        let found = cluster.admin("scrub", "data", &["--json"]).fails_with("damaged").json();
        let problem = found["damage"][0]["problem"].as_str().unwrap();
        assert!(found["damaged"] == 1 && problem.contains(&spoiled.name.to_string()), "{found}");
    };
    let mut bytes = fs::read(&file).unwrap();
    bytes[5000] ^= 1;
    fs::write(&file, bytes).unwrap();
    assert_named();
    fs::remove_file(&file).unwrap();
    assert_named();
    let found = scene.read(&[spoiled.whole(), other.whole()]).await.unwrap();
    assert!(found == [None, Some(other.bytes)]);
}

#[tokio::test]
async fn scrub_finds_any_row_of_a_folder_that_is_lost_or_altered() {
    let mut cluster = Cluster::embedded("");
    let mut scene = Scene::at(Hand::to(&cluster.address).await).await;
    let name: SegmentName = scene.hold(1).await.name;
    let folder = rows::FolderId { object: scene.owner.object(), born: Version(1) };
    cluster.stop();
    let swap = |key: &Vec<u8>, value| {
        let records = open_records(Engine::Fjall, &cluster.path("data/records")).unwrap();
        let before = records.get(key).unwrap();
        records.commit(Batch::from([(key.clone(), value)])).unwrap();
        before
    };
    let other = ghostor_proto::Format::encode(&rows::Content::Inline(Sample::of(1).bytes));
    for (key, value, named) in [
        (keys::folder(folder.object).bytes, None, "row/folder is missing"),
        (keys::segment(folder, name).bytes, None, "0 bytes are held"),
        (keys::segment_body(folder, name).bytes, None, "bytes are missing"),
        (keys::segment_body(folder, name).bytes, Some(other), "not what its writer signed"),
    ] {
        let whole = swap(&key, value);
        let found = cluster.admin("scrub", "data", &[]).exits(1).text();
        assert!(found.contains(named), "{named}: {found}");
        swap(&key, whole);
    }
}

#[tokio::test]
async fn the_metrics_count_the_bytes_of_segments() {
    let cluster = Cluster::at("127.0.0.1:0", None, "metrics = '127.0.0.1:0'");
    let mut scene = Scene::at(Hand::to(&cluster.address).await).await;
    let sample = scene.put(2).await;
    scene.read(&[sample.blocks(0, 1), sample.blocks(2, 1)]).await.unwrap();
    let log = cluster.log();
    let place = log.split_once("metrics are at http://").unwrap().1.split('/').next().unwrap();
    let metrics = http_get(place, "/metrics");
    for line in ["in_total 32768", "out_total 16384"] {
        assert!(metrics.contains(&format!("\nghostor_server_segment_bytes_{line}\n")), "{metrics}");
    }
}
