//! `kill -9` spares the page cache, and a power cut does not. So this traces the real server's
//! system calls, works out at each sync and each answer what had reached the disk, and starts a
//! server on that alone.
//!
//! It relies on files being only appended to, which holds for fjall's log, for content and for the
//! ledger, and which it checks. The tally is written in place, and taken at its stalest.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use ghostor_proto::token::Token;
use ghostor_proto::wire::{Credit, Reserve};
use ghostor_proto::{Address, Rejection, Seed};

use crate::assert_matches;
use crate::monitoring::http_get;
use crate::services::traced;
use crate::support::hand::Hand;
use crate::support::process::{Cluster, Person, start_server};
use crate::support::{copy_folder, files_under, noise};

const CALLS: &str = "trace=openat,mkdir,rename,renameat,renameat2,write,writev,fsync,fdatasync";

#[derive(Clone, Default)]
struct Node {
    written: u64,
    synced: u64,
    /// Whether its folder has been synced since it got its name.
    is_linked: bool,
}

#[derive(Clone)]
struct Disk(HashMap<PathBuf, Node>);

enum Event {
    Sync,
    Answer,
    /// The test's own request for a page that does not exist, which ends a step.
    Mark,
}

impl Disk {
    fn of(folder: &Path) -> Self {
        let files = files_under(folder);
        let durable = |path: &Path| {
            let len = path.metadata().unwrap().len();
            (path.to_owned(), Node { written: len, synced: len, is_linked: true })
        };
        Self(files.iter().flat_map(|file| file.ancestors()).map(durable).collect())
    }

    /// Takes a line such as `12 write(3</a/file>, "ab"..., 9) = 9`.
    fn apply(&mut self, line: &str) -> Option<Event> {
        let (call, arguments) = line.split_once(' ')?.1.trim_start().split_once('(')?;
        let file = arguments.split(['<', '>']).nth(1).map(PathBuf::from);
        let mut names = arguments.split('"').skip(1).step_by(2).map(PathBuf::from);
        match call {
            "write" | "writev" if arguments.contains("\"HTTP/1.1 404") => return Some(Event::Mark),
            "write" | "writev" if arguments.contains("\"HTTP/1.1 200") => {
                return Some(Event::Answer);
            }
            "write" | "writev" => {
                self.0.get_mut(&file?)?.written += line.rsplit(' ').next()?.parse::<u64>().unwrap()
            }
            "openat" if !arguments.contains("O_CREAT") => {}
            "openat" | "mkdir" => _ = self.0.entry(names.next()?).or_default(),
            "fsync" | "fdatasync" => {
                let file = file?;
                for (path, node) in &mut self.0 {
                    node.is_linked |= path.parent() == Some(&file);
                    node.synced = if *path == file { node.written } else { node.synced };
                }
                return Some(Event::Sync);
            }
            _ => {
                let moved = self.0.remove(&names.next()?)?;
                self.0.insert(names.next()?, Node { is_linked: false, ..moved });
            }
        }
        None
    }

    /// `whole` has all that was written to `data` in the end.
    fn after_power_cut(&self, data: &Path, whole: &Path, to: &Path) {
        for file in files_under(whole) {
            let name = file.strip_prefix(whole).unwrap();
            let original = data.join(name);
            if original.ancestors().all(|path| self.0.get(path).is_some_and(|node| node.is_linked))
            {
                let (bytes, copy) = (std::fs::read(&file).unwrap(), to.join(name));
                std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
                std::fs::write(copy, &bytes[..self.0[&original].synced as usize]).unwrap();
            }
        }
    }
}

enum Step {
    Spend,
    Write(usize),
    Close,
}

const STEPS: [Step; 8] = {
    use Step::*;
    [Spend, Write(10), Write(100_000), Close, Write(5 << 20), Write(20), Close, Write(30)]
};

#[tokio::main]
async fn new_token(server: &Address) -> Token {
    Hand::to(server).await.token().await
}

/// On another object each time.
#[tokio::main]
async fn spend(server: &Address, token: &Token) -> Result<Credit, Rejection> {
    let mut hand = Hand::to(server).await;
    let object = hand.owner(&Seed::generate(), "any").object();
    hand.call(&Reserve { object, tokens: vec![token.clone()] }, &[]).await
}

#[test]
#[ignore = "needs strace"]
fn no_answer_leaves_before_its_data_is_on_the_disk() {
    let mut cluster = Cluster::hosted();
    let (alice, data) = (cluster.person("alice"), cluster.path("data").canonicalize().unwrap());
    alice.put("chart", noise(70_000));
    // From here on, fjall appends to its log.
    cluster.restart();
    let (token, mut disk) = (new_token(&cluster.address), Disk::of(&data));
    let tracer = traced(&cluster, &["-y", "-e", "status=successful", "-e", CALLS]);
    let mut sizes = vec![70_000];
    copy_folder(&alice.home, &cluster.path("home-0"));
    let tally = std::fs::read(data.join("records.tally")).unwrap();
    for (step, done) in STEPS.into_iter().zip(1..) {
        sizes.push(sizes[done - 1]);
        match step {
            Step::Spend => _ = spend(&cluster.address, &token).unwrap(),
            Step::Write(size) => {
                alice.put("chart", noise(size));
                sizes[done] = size;
            }
            Step::Close => _ = (cluster.close_epoch(), alice.ok(&["verify"])),
        }
        http_get(&cluster.address.endpoint.to_string(), "/mark");
        copy_folder(&alice.home, &cluster.path(&format!("home-{done}")));
    }
    tracer.terminate();
    copy_folder(&data, &cluster.path("whole"));
    std::fs::write(cluster.path("whole/records.tally"), tally).unwrap();

    // Each moment, with the steps that had been answered in full by then.
    let (mut moments, mut last_answer, mut done) = (Vec::<(Disk, usize)>::new(), 0, 0);
    for line in std::fs::read_to_string(cluster.path("trace")).unwrap().lines() {
        match disk.apply(line) {
            Some(Event::Mark) => {
                done += 1;
                moments[last_answer..].iter_mut().for_each(|moment| moment.1 = done);
            }
            Some(event) => {
                last_answer =
                    if matches!(event, Event::Answer) { moments.len() } else { last_answer };
                moments.push((disk.clone(), done));
            }
            None => {}
        }
    }
    assert_eq!(done, STEPS.len());
    for file in files_under(&data) {
        assert_eq!(disk.0[&file].written, file.metadata().unwrap().len(), "{file:?}");
    }
    println!("{} crash points", moments.len());
    for (disk, done) in moments {
        disk.after_power_cut(&data, &cluster.path("whole"), &cluster.path("cut"));
        survives(&cluster, &token, done, &sizes[done..sizes.len().min(done + 2)]);
    }
}

/// The user has the evidence of `done` steps, and must find content of one of `sizes`.
fn survives(cluster: &Cluster, token: &Token, done: usize, sizes: &[usize]) {
    let (server, address) =
        start_server(cluster.folder.path(), "cut", "127.0.0.1:0", None).unwrap();
    let alice = Person { home: cluster.path("home") };
    copy_folder(&cluster.path(&format!("home-{done}")), &alice.home);
    alice.repoint(&cluster.address.endpoint.to_string(), &address.endpoint.to_string());
    let found = alice.run(&["get", "chart"]).exits(0).stdout;
    assert!(sizes.iter().any(|size| found == noise(*size)), "a write of step {done} is lost");
    if done > 0 {
        assert_matches!(spend(&address, token), Err(Rejection::TokenSpent { .. }));
    }
    cluster.close_epoch_of("cut").exits(0);
    alice.ok(&["verify"]);
    cluster.admin("scrub", "cut", &[]).exits(0);
    drop(server);
    ["cut", "home"].iter().for_each(|name| std::fs::remove_dir_all(cluster.path(name)).unwrap());
}
