//! What crosses the wire. `GHOSTOR_FULL_SIZE=1` takes a file of 1 GiB and 10,000 small ones.

use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use ghostor_proto::Address;

use crate::support::noise;
use crate::support::process::{Cluster, Person, text};
use crate::support::tap::{Recording, listen, relay};

/// Stands before a server, and keeps what passes in each direction.
pub struct Meter {
    pub address: Address,
    passed: Arc<Mutex<Vec<[Recording; 2]>>>,
}

impl Meter {
    pub fn before(server: &Address) -> Self {
        let (socket, passed) =
            (server.endpoint.loopback().unwrap(), Arc::<Mutex<Vec<_>>>::default());
        let sink = passed.clone();
        let place = listen(move |client| {
            sink.lock().unwrap().push(relay(client, TcpStream::connect(socket).unwrap()));
        });
        Self { address: Address { endpoint: place.parse().unwrap(), ..server.clone() }, passed }
    }

    /// What went up and what came down since this was last called.
    pub fn take(&self) -> [Vec<u8>; 2] {
        let connections = std::mem::take(&mut *self.passed.lock().unwrap());
        let way = |way: usize| {
            Vec::from_iter(connections.iter().map(|both| both[way].lock().unwrap().clone()))
        };
        [0, 1].map(|direction| way(direction).concat())
    }

    fn count(&self, act: impl FnOnce()) -> [usize; 2] {
        self.take();
        act();
        self.take().map(|bytes| bytes.len())
    }
}

/// Two homes of one user: one that fills the folder unseen, and one behind the meter.
fn metered() -> (Cluster, Person, Person, Meter) {
    let cluster = Cluster::start();
    let (alice, meter) = (cluster.person("alice"), Meter::before(&cluster.address));
    alice.folder("create", &[]);
    let watched = cluster.device("watched", &alice, &meter.address);
    (cluster, alice, watched, meter)
}

fn size(small: usize, full: usize) -> usize {
    if std::env::var_os("GHOSTOR_FULL_SIZE").is_some() { full } else { small }
}

#[test]
fn a_byte_inserted_into_a_large_file_uploads_little_and_a_range_fetches_little() {
    let (_cluster, alice, watched, meter) = metered();
    let mut content = noise(size(32 << 20, 1 << 30));
    alice.store("large", &content);
    content.insert(1_000_000, 7);
    let [up, _] = meter.count(|| watched.store("large", &content));
    assert!(up < 8_000_000, "{up}");
    let [_, down] = meter.count(|| {
        let read = watched.try_folder("get", &["large", "--range", "999999-1000001"]).exits(0);
        assert_eq!(read.stdout, content[999_999..=1_000_001]);
    });
    assert!(down < 8_000_000, "{down}");
}

#[test]
fn renaming_reading_one_file_and_sharing_cost_little_in_a_large_tree() {
    let (cluster, alice, watched, meter) = metered();
    let (bob, tree, files) =
        (cluster.person("bob").ok(&["id"]), cluster.path("tree"), size(2000, 10_000));
    let share_and_revoke = || {
        watched.folder("share", &[&bob]);
        watched.folder("revoke", &[&bob]);
    };
    let when_empty = meter.count(share_and_revoke);
    std::fs::create_dir(&tree).unwrap();
    for number in 0..files {
        std::fs::write(tree.join(number.to_string()), noise(2000 + number)).unwrap();
    }
    alice.folder("put", &["before", text(&tree)]);

    let [up, _] = meter.count(|| drop(watched.folder("mv", &["before", "after"])));
    assert!(up < 1_000_000, "{up}");
    let read = || assert_eq!(watched.try_folder("get", &["after/1234"]).stdout, noise(3234));
    let [_, down] = meter.count(read);
    assert!(down < 1_000_000, "{down}");
    let [up, _] = meter.count(|| drop(watched.folder("put", &["after", text(&tree)])));
    assert!(up < 1_000_000, "no content has changed, and {up} bytes went up");
    for (full, empty) in meter.count(share_and_revoke).into_iter().zip(when_empty) {
        assert!(full.abs_diff(empty) < 200, "{full} against {empty}");
    }
}
