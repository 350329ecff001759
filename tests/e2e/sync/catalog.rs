//! The names that a user's devices share, and what the phrase alone brings back.

use serde_json::json;

use super::*;

fn merge(device: &Person) -> serde_json::Value {
    device.json(&["catalog", "sync"])
}

#[test]
fn the_phrase_brings_back_every_name_and_the_verifier_watches_them() {
    let cluster = Cluster::start();
    let ([laptop, _], bob) = (two_devices(&cluster, &["a", "d/b"]), cluster.person("bob"));
    ["chart", "deleted", "the catalog"].iter().for_each(|name| laptop.put(name, name));
    laptop.ok(&["rm", "deleted"]);
    bob.put("from bob", "x");
    bob.share("from bob", &laptop, &[]);
    bob.folder("create", &[]);
    laptop.ok(&["folder", "add", "bob's", &bob.folder("share", &[&laptop.ok(&["id"])])]);
    merge(&laptop);
    assert_eq!(
        merge(&laptop),
        json!({ "objects": 3, "folders": 2, "changed_here": 0, "written": false })
    );

    let new = cluster.device("new", &laptop, &cluster.address);
    assert_eq!(new.ok(&["ls"]), "chart\nfrom bob\nthe catalog");
    assert_eq!(new.ok(&["folder", "list"]), "bob's\nfiles");
    cluster.close_epoch();
    let verified = new.ok(&["verify"]);
    assert!(
        ["chart", "from bob", "bob's/", "files/"].iter().all(|name| verified.contains(name)),
        "{verified}"
    );
    assert_eq!(
        [new.ok(&["get", "from bob"]), new.ok(&["get", "the catalog"])],
        ["x", "the catalog"]
    );
    new.sync();
    assert_eq!(new.files(), laptop.files());
}

#[test]
fn each_name_goes_to_its_latest_change_in_any_order_of_merging() {
    for order in [[0, 1, 0], [1, 0, 1]] {
        let cluster = Cluster::start();
        let (one, bob) = (cluster.person("one"), cluster.person("bob"));
        ["removed", "remade", "becomes a link"].iter().for_each(|name| one.put(name, "1"));
        let [first, second] = ["first", "second"].map(|name| {
            bob.put(name, name);
            bob.ok(&["share", name, &one.ok(&["id"])])
        });
        ["forgotten", "relinked"].iter().for_each(|name| drop(one.ok(&["add", name, &first])));
        merge(&one);
        let other = cluster.device("other", &one, &cluster.address);
        ["removed", "remade", "becomes a link"]
            .iter()
            .for_each(|name| drop(other.ok(&["rm", name])));
        other.ok(&["add", "becomes a link", &second]);
        one.put("remade", "2");
        ["forgotten", "relinked"].iter().for_each(|name| drop(other.ok(&["forget", name])));
        one.ok(&["forget", "relinked"]);
        one.ok(&["add", "relinked", &second]);

        let devices = [one, other];
        order.iter().for_each(|device| drop(merge(&devices[*device])));
        for device in &devices {
            assert_eq!(device.ok(&["ls"]), "becomes a link\nrelinked\nremade");
            assert_eq!(
                [device.ok(&["get", "relinked"]), device.ok(&["get", "becomes a link"])],
                ["second"; 2]
            );
        }
    }
}

#[test]
fn a_link_never_takes_the_name_of_the_users_own_object() {
    let cluster = Cluster::start();
    let (one, bob) = (cluster.person("one"), cluster.person("bob"));
    let other = cluster.device("other", &one, &cluster.address);
    one.put("x", "own");
    bob.put("x", "bob's");
    bob.share("x", &other, &["--write"]);
    [&one, &other, &one].iter().for_each(|device| drop(merge(device)));
    let names = one.ok(&["ls"]);
    assert_eq!(names, other.ok(&["ls"]));
    let renamed = names.strip_prefix("x\n").unwrap();
    assert_eq!([other.ok(&["get", "x"]), one.ok(&["get", renamed])], ["own", "bob's"]);
    assert_eq!(merge(&other)["written"], false, "reading is no change");

    one.ok(&["rm", "x"]);
    merge(&one);
    one.put("x", "secret");
    assert_eq!(bob.ok(&["get", "x"]), "bob's");
}

#[test]
fn only_catalog_sync_pays_for_the_catalog_and_no_other_command_touches_it() {
    let cluster = Cluster::with_settings("payments = ['vouchers']");
    let alice = cluster.person("alice");
    alice.ok(&["tokens", "redeem", &cluster.admin("voucher", "data", &["--tokens", "16"]).text()]);
    alice.folder("create", &[]);
    alice.sync();
    let mut gateway = alice.command(&["s3", "--folders", "--listen", "127.0.0.1:0"]);
    drop(crate::support::process::Running::start(&mut gateway, &cluster.path("s3.log")).unwrap());
    assert_eq!(alice.ok(&["tokens", "balance"]), "15");
    assert_eq!(cluster.device("early", &alice, &cluster.address).ok(&["folder", "list"]), "");

    merge(&alice);
    alice.put("later", "x");
    assert_eq!(alice.ok(&["tokens", "balance"]), "13");
    let late = cluster.device("late", &alice, &cluster.address);
    assert_eq!([late.ok(&["folder", "list"]), late.ok(&["ls"])], [F, ""]);
}
