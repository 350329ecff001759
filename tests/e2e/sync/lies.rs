//! A server that goes back on a folder, and a folder that is not the one that was synced.

use super::*;

#[test]
fn a_rollback_or_a_fork_with_a_higher_version_changes_no_file() {
    let mut cluster = Cluster::start();
    let [one, other] = two_devices(&cluster, &["a"]);
    cluster.copy_data("copy");
    one.save("a", "new");
    one.save("b", "b");
    one.sync();
    let files = one.files();
    cluster.put_back("copy");
    cluster.restart();
    one.try_sync(&[]).contradicted();

    // No receipt of this home's rules out what it is shown now. Only the root's ancestors do.
    (0..5).for_each(|round| other.store("a", format!("fork {round}")));
    one.folder("ls", &[]);
    one.try_sync(&[]).contradicted();
    let stopped = one.try_sync(&["--watch"]).contradicted();
    assert!(stopped.stderr.contains("no file was changed"), "{}", stopped.stderr);
    assert_eq!(one.files(), files);

    // The directory remembers, even if the home is new.
    let newcomer = cluster.device("newcomer", &one, &cluster.address);
    newcomer.run(&["sync", F, text(&one.directory())]).contradicted();
    assert!(newcomer.run(&["verify"]).exits(4).text().contains("did not grow from"));
    assert_eq!(one.files(), files);
}

#[test]
fn a_folder_that_was_deleted_and_made_anew_deletes_nothing_and_gets_nothing() {
    let cluster = Cluster::start();
    let [one, other] = two_devices(&cluster, &["a", "d/b"]);
    let files = one.files();
    other.folder("delete", &[]);
    one.try_sync(&[]).fails_with("no folder named");
    other.folder("create", &[]);
    other.store("c", "c");
    one.try_sync(&[]).fails_with("made anew").fails_with("--afresh");
    assert_eq!((one.files(), other.folder("ls", &[])), (files, "c".into()));
    one.try_sync(&["--afresh"]).exits(0);
    assert_eq!(other.folder("ls", &[]), "a\nc\nd");
}
