//! Eight writers and a pruner on one folder, each a process, and `kill -9` for them and the server.
//! `GHOSTOR_ROUNDS` says how often.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use ghostor_proto::Address;

use super::F;
use crate::support::process::{Cluster, Person, Running, text};
use crate::support::{eventually, noise};

const WRITERS: usize = 8;

fn content(writer: usize, step: usize) -> Vec<u8> {
    noise(20_000 + step * WRITERS + writer)
}

pub struct Crowd {
    owner: Person,
    writers: Vec<Person>,
    acknowledged: [AtomicUsize; WRITERS],
    is_done: AtomicBool,
}

impl Crowd {
    /// The writers take turns at the `addresses`.
    pub fn gather(cluster: &Cluster, addresses: &[Address]) -> Self {
        let owner = cluster.person_at("owner", &addresses[0]);
        owner.folder("create", &[]);
        let join = |number| {
            let writer = cluster
                .person_at(&format!("writer-{number}"), &addresses[number % addresses.len()]);
            owner.share_folder(&writer, &["--write"]);
            writer
        };
        let writers = (0..WRITERS).map(join).collect();
        Self { owner, writers, acknowledged: Default::default(), is_done: false.into() }
    }

    /// Everyone works while `harm` is done, once in each round. With `kills`, commands are killed too.
    /// Returns each write that was acknowledged.
    pub fn work(&self, kills: bool, mut harm: impl FnMut(usize)) -> BTreeSet<(usize, usize)> {
        let rounds = std::env::var("GHOSTOR_ROUNDS").map_or(2, |rounds| rounds.parse().unwrap());
        std::thread::scope(|scope| {
            let _ends_the_others = Ending(&self.is_done);
            let writing = (0..WRITERS).map(|number| scope.spawn(move || self.write(number, kills)));
            let writing: Vec<_> = writing.collect();
            scope.spawn(|| {
                while !self.is_done.load(SeqCst) {
                    attempt(&self.owner, &["prune", F, "--keep-last", "3"], kills);
                }
            });
            for round in 0..=rounds {
                let seen = self.acknowledged.each_ref().map(|count| count.load(SeqCst));
                let have_gone_on =
                    || (0..WRITERS).all(|n| self.acknowledged[n].load(SeqCst) > seen[n]);
                eventually(|| have_gone_on() || writing.iter().any(|thread| thread.is_finished()));
                if round < rounds {
                    harm(round);
                }
            }
            self.is_done.store(true, SeqCst);
            writing.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        })
    }

    /// Each step adds a file, and replaces another so that there is something to prune.
    fn write(&self, number: usize, kills: bool) -> Vec<(usize, usize)> {
        let (writer, mut written) = (&self.writers[number], Vec::new());
        let file = writer.home.with_extension("content");
        for step in (0..).take_while(|_| !self.is_done.load(SeqCst)) {
            std::fs::write(&file, content(number, step)).unwrap();
            if attempt(writer, &["put", F, &format!("{number}/{step}"), text(&file)], kills) {
                written.push((number, step));
                self.acknowledged[number].fetch_add(1, SeqCst);
            }
            std::fs::write(&file, content(number, step + 10_000)).unwrap();
            attempt(writer, &["put", F, "fought-over", text(&file)], kills);
        }
        written
    }

    /// Nothing is lost, each snapshot reads whole, and the room comes back.
    pub fn require_whole(&self, written: &BTreeSet<(usize, usize)>, close_epoch: impl FnOnce()) {
        let owner = &self.owner;
        for (age, snapshot) in owner.snapshots(&[]).iter().enumerate() {
            let copy = owner.home.with_extension(snapshot);
            owner.folder("get", &[".", text(&copy), "--at", snapshot]);
            for &(number, step) in written {
                match std::fs::read(copy.join(format!("{number}/{step}"))) {
                    Ok(found) => assert!(found == content(number, step)),
                    Err(_) => assert!(age > 0, "{number}/{step} is lost"),
                }
            }
        }
        owner.folder("check", &[]);
        for path in owner.folder("ls", &[]).lines() {
            owner.folder("rm", &[path, "--recursive"]);
        }
        owner.folder("prune", &["--keep-last", "1", "--unfinished"]);
        assert!(owner.stored_bytes() <= 64 << 10, "{}", owner.stored_bytes());
        close_epoch();
        self.writers
            .iter()
            .chain([owner])
            .for_each(|person| drop(person.ok(&["verify", "--wait"])));
    }
}

/// Also when the test fails, so that it does not hang.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Returns whether the command succeeded, as it must unless there are `kills`.
fn attempt(person: &Person, args: &[&str], kills: bool) -> bool {
    let args = [&["folder"], args].concat();
    if kills && rand::random_ratio(1, 3) {
        let _killed = Running(person.command(&args).stderr(Stdio::null()).spawn().unwrap());
        // The moment of the kill, not a wait for anything.
        std::thread::sleep(Duration::from_millis(rand::random_range(10..400)));
        return false;
    }
    let ran = person.run(&args);
    let is_outage = kills && ran.code == 1 && ran.stderr.contains("cannot reach the server");
    assert!(ran.code == 0 || is_outage, "{args:?}: {}", ran.stderr);
    ran.code == 0
}

#[test]
fn eight_writers_and_a_pruner_all_succeed_and_lose_nothing() {
    let cluster = Cluster::with_settings("epoch = '1s'");
    let crowd = Crowd::gather(&cluster, std::slice::from_ref(&cluster.address));
    let written = crowd.work(false, |_| ());
    crowd.require_whole(&written, || ());
}

#[test]
fn nor_is_anything_lost_when_they_and_the_server_are_killed() {
    let mut cluster = Cluster::start();
    let crowd = Crowd::gather(&cluster, std::slice::from_ref(&cluster.address));
    let written = crowd.work(true, |_| cluster.restart());
    crowd.require_whole(&written, || assert!(cluster.close_epoch() > 0));
}
