//! Crashes, damage, lies and refusals.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::*;
use crate::folders::Meter;
use crate::folders::room::with_tokens;
use crate::support::process::wrapped;
use crate::support::{files_under, noise};

#[test]
#[ignore = "needs FUSE"]
fn a_kill_loses_nothing_that_fsync_had_acknowledged() {
    let (mut cluster, content) = (Cluster::start(), noise(6 << 20));
    let [one, other] = devices(&cluster);
    for (round, level) in LEVELS.into_iter().chain([LEVELS[5]; 2]).enumerate() {
        let (mut mount, name) = (one.mount(level), round.to_string());
        let is_away = round >= 5 && round % 2 == 1;
        is_away.then(|| cluster.stop());
        let mut file = File::create(mount.at(&name)).unwrap();
        let acknowledged = std::sync::atomic::AtomicUsize::new(0);
        let count = || acknowledged.load(std::sync::atomic::Ordering::SeqCst);
        std::thread::scope(|threads| {
            threads.spawn(|| {
                for part in content.chunks(20_000) {
                    let Ok(()) = file.write_all(part).and_then(|()| file.sync_all()) else {
                        return;
                    };
                    acknowledged.fetch_add(part.len(), std::sync::atomic::Ordering::SeqCst);
                }
            });
            eventually(|| count() > 100_000 * (round + 1));
            mount.kill();
        });
        if is_away {
            assert_eq!(one.unsent(), name);
            let away = one.mount(&[]);
            assert!(fs::read(away.at(&name)).unwrap().starts_with(&content[..count()]));
            away.unmount(1);
            cluster.restart();
        }
        one.mount(level).unmount(0);
        let kept = other.try_folder("get", &[&name]).exits(0).stdout;
        assert!(kept.len() >= count() && content.starts_with(&kept), "{level:?}");
    }
    assert!(!one.folder("ls", &[]).contains("conflict"));
}

#[test]
#[ignore = "needs FUSE"]
fn a_full_file_that_is_renamed_over_an_empty_one_wins() {
    let cluster = Cluster::start();
    let [one, _] = devices(&cluster);
    for (round, level) in LEVELS.into_iter().enumerate() {
        let mount = one.mount(level);
        mount.shell(&format!("cd $M; echo full > part; : > {round}; mv part {round}"));
        mount.unmount(0);
        assert_eq!(one.folder("get", &[&round.to_string()]), "full");
    }
    assert_eq!(one.folder("ls", &[]), "0\n1\n2\n3\n4\n5");
}

#[test]
#[ignore = "needs FUSE"]
fn what_is_made_renamed_and_removed_before_write_back_is_never_uploaded() {
    let mut cluster = Cluster::start();
    let [one, _] = devices(&cluster);
    let mount = one.mount(&[]);
    cluster.stop();
    mount.shell("cd $M; mkdir d; head -c 3M /dev/urandom > d/f; mv d/f d/g; mv d e; rm -r e");
    assert_eq!(one.unsent(), "");
    cluster.restart();
    mount.unmount(0);
    assert_eq!((one.stored_bytes(), one.snapshots(&[]).len()), (0, 0));
    assert_eq!(one.mount(&[]).shell("ls -A $M"), "");
}

fn cached_files(person: &Person) -> Vec<PathBuf> {
    let all = files_under(&person.home.join("mounts")).into_iter();
    all.filter(|file| file.parent().unwrap().ends_with("cache-1")).collect()
}

#[test]
#[ignore = "needs FUSE"]
fn the_cache_is_bounded_and_what_is_deleted_or_spoiled_in_it_is_fetched_again() {
    let (cluster, content) = (Cluster::start(), noise(30 << 20));
    let [one, _] = devices(&cluster);
    one.store("large", &content);
    let first = one.mount(&[]);
    assert!(fs::read(first.at("large")).unwrap() == content);
    first.unmount(0);
    let (mount, cached) = (one.mount(&[]), cached_files(&one));
    assert!(cached.len() >= 8);
    for (number, path) in cached.iter().enumerate() {
        let file = File::options().write(true).open(path).unwrap();
        match number % 3 {
            0 => fs::remove_file(path).unwrap(),
            1 => file.write_all_at(&[0; 50_000], 5000).unwrap(),
            _ => file.set_len(300_000).unwrap(),
        }
    }
    assert!(fs::read(mount.at("large")).unwrap() == content);
    mount.unmount(0);

    let small = one.mount(&["--cache-mib=9"]);
    assert!(fs::read(small.at("large")).unwrap() == content);
    small.unmount(0);
    assert!((1..8).contains(&cached_files(&one).len()));
}

#[test]
#[ignore = "needs FUSE"]
fn an_open_file_stays_whole_when_another_device_replaces_it() {
    let (old, new) = (noise(5 << 20), noise(3 << 20));
    for level in [LINEARIZABLE, SEQUENTIAL, EVENTUAL] {
        let cluster = Cluster::start();
        let [one, other] = devices(&cluster);
        one.store("file", &old);
        let mount = one.mount(&[level, SELDOM]);
        let (file, mut read) = (File::open(mount.at("file")).unwrap(), vec![0; old.len()]);
        file.read_exact_at(&mut read[..1000], 0).unwrap();
        other.store("file", &new);
        assert!(fs::read(mount.at("file")).unwrap() == new, "{level}");
        file.read_exact_at(&mut read[1000..], 1000).unwrap();
        assert!(read == old && file.metadata().unwrap().len() == old.len() as u64, "{level}");
    }
}

#[test]
#[ignore = "needs FUSE"]
fn a_small_read_or_write_in_a_large_file_moves_little() {
    let (cluster, mut content) = (Cluster::start(), noise(48 << 20));
    let ([one, _], meter) = (devices(&cluster), Meter::before(&cluster.address));
    one.store("large", &content);
    let mount = cluster.device("watched", &one, &meter.address).mount(&[SEQUENTIAL]);
    let (file, mut read) =
        (File::options().read(true).write(true).open(mount.at("large")).unwrap(), [0; 4096]);
    meter.take();
    file.read_exact_at(&mut read, 24 << 20).unwrap();
    assert!(read == content[24 << 20..][..4096] && meter.take()[1].len() < 4_500_000);
    file.write_all_at(b"edit", 9 << 20).and_then(|()| file.sync_all()).unwrap();
    assert!(meter.take().iter().all(|way| way.len() < 12_000_000));
    content[9 << 20..][..4].copy_from_slice(b"edit");
    assert!(one.try_folder("get", &["large"]).stdout == content);
}

#[test]
#[ignore = "needs FUSE"]
fn the_home_holds_no_name_and_no_content_in_the_clear() {
    let mut cluster = Cluster::start();
    let [one, _] = devices(&cluster);
    let secret = hex::encode(noise(20));
    one.store(&secret, &secret);
    let mount = one.mount(&[]);
    assert_eq!(mount.read(&secret).unwrap(), secret);
    cluster.stop();
    mount.write(&format!("{secret}.new"), &secret);
    mount.unmount(1);
    for file in files_under(&one.home) {
        assert!(
            memchr::memmem::find(&fs::read(&file).unwrap(), secret.as_bytes()).is_none(),
            "{file:?}"
        );
    }
}

#[test]
#[ignore = "needs FUSE"]
fn a_reader_a_read_only_mount_and_a_snapshot_take_no_write() {
    let cluster = Cluster::start();
    let ([alice, _], bob) = (devices(&cluster), cluster.person("bob"));
    alice.store("file", "first");
    let at = format!("--at={}", alice.snapshots(&[])[0]);
    alice.store("file", "second");
    alice.share_folder(&bob, &[]);
    for (person, flag, content) in
        [(&bob, EVENTUAL, "second"), (&alice, "--read-only", "second"), (&alice, &at, "first")]
    {
        let mount = person.mount(&[flag]);
        assert_eq!(mount.read("file").unwrap(), content);
        assert_eq!(fs::write(mount.at("file"), "").map_err(errno), Err(Errno::ROFS));
        mount.unmount(0);
    }
    let mount = bob.mount(&[LINEARIZABLE]);
    alice.folder("revoke", &[&bob.ok(&["id"])]);
    assert_eq!(mount.read("file"), Err(Errno::ACCESS));
    assert!(mount.log().contains("no access"), "{}", mount.log());
}

#[test]
#[ignore = "needs FUSE"]
fn no_credit_is_no_space_and_what_waits_is_sent_once_there_is_some() {
    let (cluster, alice) = with_tokens(1);
    alice.folder("create", &[]);
    let (mount, content) = (alice.mount(&[SEQUENTIAL]), noise(6 << 20));
    let mut file = File::create(mount.at("large")).unwrap();
    assert_eq!(
        file.write_all(&content).and_then(|()| file.sync_all()).map_err(errno),
        Err(Errno::NOSPC)
    );
    assert!(mount.log().contains("full"), "{}", mount.log());
    fs::remove_file(mount.at("large")).unwrap();
    drop(file);
    mount.unmount(0);

    alice.store("old", &content[..1000]);
    let mount = alice.mount(&[]);
    mount.write("removed", &content);
    eventually(|| mount.log().contains("changes wait"));
    assert_eq!(fs::write(mount.at("more"), "more").map_err(errno), Err(Errno::NOSPC));
    fs::remove_file(mount.at("removed")).unwrap();
    eventually(|| File::create(mount.at("more")).is_ok());
    fs::remove_file(mount.at("more")).unwrap();
    fs::rename(mount.at("old"), mount.at("large")).unwrap();
    File::options()
        .append(true)
        .open(mount.at("large"))
        .unwrap()
        .write_all(&content[1000..])
        .unwrap();
    mount.unmount(1);
    assert_eq!(
        alice.folder_json("stat", &[])["files"],
        1,
        "its first bytes must stay in the folder"
    );
    alice.ok(&["tokens", "redeem", &cluster.admin("voucher", "data", &["--tokens", "8"]).text()]);
    alice.mount(&[]).unmount(0);
    assert!(alice.try_folder("get", &["large"]).stdout == content);
}

#[test]
#[ignore = "needs FUSE"]
fn a_spoiled_segment_is_an_io_error_and_the_rest_reads() {
    let cluster = Cluster::embedded("");
    let [one, _] = devices(&cluster);
    one.store("spoiled", noise(300_000));
    let segments = files_under(&cluster.path("data/content")).into_iter();
    let segment = segments.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    File::options().write(true).open(segment).unwrap().write_all_at(&[0; 16], 100_000).unwrap();
    one.store("sound", "sound");
    let mount = one.mount(&[]);
    assert_eq!((mount.read("spoiled"), mount.read("sound")), (Err(Errno::IO), Ok("sound".into())));
    assert!(mount.log().contains("`spoiled` cannot be read"), "{}", mount.log());
}

#[test]
#[ignore = "needs FUSE"]
fn a_rollback_or_a_fork_is_an_io_error_and_stops_the_next_mount() {
    let mut cluster = Cluster::start();
    let [one, other] = devices(&cluster);
    one.store("file", "old");
    cluster.copy_data("copy");
    one.store("file", "new");
    let early = cluster.device("early", &one, &cluster.address).mount(&[LINEARIZABLE]);
    let mount = one.mount(&[LINEARIZABLE]);
    cluster.put_back("copy");
    cluster.restart();
    assert_eq!(early.read("file"), Err(Errno::IO));
    assert!(early.log().contains("contradicts"), "{}", early.log());

    // No receipt rules out a fork with a higher version. Only the root's ancestors do.
    (0..9).for_each(|round| other.store("file", format!("fork {round}")));
    assert_eq!(mount.read("file"), Err(Errno::IO));
    assert!(mount.log().contains("did not grow from"), "{}", mount.log());
    // The second has a slot of its own, which no root has been saved in.
    one.run(&["mount", F, text(&cluster.path("second"))]).contradicted();
    mount.unmount(0);
    one.run(&["mount", F, text(&one.directory())]).contradicted();
    assert_eq!(one.mount(&["--afresh"]).read("file").unwrap(), "fork 8");
}

#[test]
#[ignore = "needs FUSE"]
fn without_fuse_or_a_folder_it_says_what_is_missing() {
    let cluster = Cluster::start();
    let [one, _] = devices(&cluster);
    let directory = one.directory();
    one.run(&["mount", "typo", text(&directory)]).fails_with("no folder named `typo`");
    one.run(&["mount", F, text(&one.home)]).fails_with("cannot cover");
    let without = ["unshare", "--mount", "sh", "-c", "mount -t tmpfs x /dev && exec \"$@\"", "sh"];
    Ran::of(&mut wrapped(&without, &one.command(&["mount", F, text(&directory)])), b"")
        .fails_with("`fuse3`");
}
