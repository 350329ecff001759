//! What each of the six levels promises, and what it does not.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, symlink};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use porcupine_rs::{Model, Operation, check_operations};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// Three names, and the content of a file that stays open. A name has a link to a number, or an
/// empty file, which counts as 0.
#[derive(Clone, Debug)]
struct Directory;

#[derive(Clone, Copy, Debug)]
enum Call {
    Create { name: usize, value: u64, succeeded: bool },
    Rename { from: usize, to: usize, succeeded: bool },
    Remove { name: usize, succeeded: bool },
    Look { name: usize, found: Option<u64> },
    Write(u64),
    Read(u64),
}

impl Model for Directory {
    type State = ([Option<u64>; 3], u64);
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        Default::default()
    }

    fn step(&(mut names, mut content): &Self::State, call: &Call) -> (bool, Self::State) {
        let is_possible = match *call {
            Call::Create { name, value, succeeded } => {
                let was_free = names[name].is_none();
                names[name].get_or_insert(value);
                was_free == succeeded
            }
            Call::Rename { from, to, succeeded } => {
                let moved = names[from].take();
                names[to] = moved.or(names[to]);
                moved.is_some() == succeeded
            }
            Call::Remove { name, succeeded } => names[name].take().is_some() == succeeded,
            Call::Look { name, found } => names[name] == found,
            Call::Write(value) => {
                content = value;
                true
            }
            Call::Read(value) => content == value,
        };
        (is_possible, (names, content))
    }
}

fn random_call(mount: &Mount, file: &File, random: &mut SmallRng) -> Call {
    let (name, step, value) =
        (random.random_range(0..3), random.random_range(1..3), random.random::<u64>());
    let (path, to) = (mount.at(&name.to_string()), (name + step) % 3);
    let unless = |refusal: Errno, result: io::Result<()>| {
        result.map_err(|error| assert_eq!(errno(error), refusal, "{}", mount.log())).is_ok()
    };
    match random.random_range(0..9) {
        0 => Call::Create {
            name,
            value: 0,
            succeeded: unless(Errno::EXIST, File::create_new(path).map(drop)),
        },
        1 => Call::Create {
            name,
            value,
            succeeded: unless(Errno::EXIST, symlink(value.to_string(), path)),
        },
        2 | 3 => {
            let succeeded = unless(Errno::NOENT, fs::rename(path, mount.at(&to.to_string())));
            Call::Rename { from: name, to, succeeded }
        }
        4 => Call::Remove { name, succeeded: unless(Errno::NOENT, fs::remove_file(path)) },
        5 => match fs::read_link(path).map_err(errno) {
            Ok(target) => Call::Look { name, found: Some(text(&target).parse().unwrap()) },
            Err(Errno::INVAL) => Call::Look { name, found: Some(0) },
            Err(Errno::NOENT) => Call::Look { name, found: None },
            Err(other) => panic!("{other}"),
        },
        6 => file.write_all_at(&value.to_le_bytes(), 0).map(|()| Call::Write(value)).unwrap(),
        _ => {
            let mut bytes = [0; 8];
            file.read_exact_at(&mut bytes, 0).unwrap();
            Call::Read(u64::from_le_bytes(bytes))
        }
    }
}

/// Both mounts at once, or by turns.
fn is_linearizable(level: &[&str], calls: usize, is_at_once: bool) -> bool {
    let (cluster, clock) = (Cluster::start(), AtomicI64::new(0));
    let devices = devices(&cluster);
    devices[0].store("open", [0; 8]);
    let mounts = devices.each_ref().map(|device| device.mount(&[level, &[SELDOM]].concat()));
    let [mut one, mut other] = [0, 1].map(|client| {
        let (mount, clock, mut random) =
            (&mounts[client], &clock, SmallRng::seed_from_u64(client as u64));
        let file = File::options().read(true).write(true).open(mount.at("open")).unwrap();
        move |_| {
            let (call_time, op) =
                (clock.fetch_add(1, SeqCst), random_call(mount, &file, &mut random));
            let (client_id, return_time) = (Some(client as u32), clock.fetch_add(1, SeqCst));
            Operation::<Directory> { client_id, call_time, return_time, op, metadata: None }
        }
    });
    let history = match is_at_once {
        true => std::thread::scope(|threads| {
            let other = threads.spawn(|| Vec::from_iter((0..calls).map(&mut other)));
            [Vec::from_iter((0..calls).map(&mut one)), other.join().unwrap()].concat()
        }),
        false => (0..calls).flat_map(|call| [one(call), other(call)]).collect(),
    };
    check_operations(&history)
}

#[test]
#[ignore = "needs FUSE"]
fn the_strongest_level_is_linearizable_and_no_other_is() {
    assert!(is_linearizable(LEVELS[0], 300, true));
    assert!(is_linearizable(LEVELS[0], 60, false));
    for weaker in &LEVELS[1..] {
        assert!(!is_linearizable(weaker, 60, false), "{weaker:?}");
    }
}

/// Has written to a file and not closed it. It is a process, since any that the tests start would
/// close a copy of a file of theirs, and that stores it.
fn writer(mount: &Mount, path: &str, content: &str) -> Running {
    let mut dd = Command::new("dd");
    dd.args(["status=none", "bs=99", "conv=notrunc"])
        .arg(format!("of={}", mount.at(path).display()));
    let mut writer = Running(dd.stdin(Stdio::piped()).spawn().unwrap());
    writer.0.stdin.as_mut().unwrap().write_all(content.as_bytes()).unwrap();
    eventually(|| mount.read(path).is_ok_and(|read| read.starts_with(content)));
    writer
}

fn close(mut writer: Running) {
    assert!(writer.0.wait().unwrap().success());
}

#[test]
#[ignore = "needs FUSE"]
fn with_close_to_open_a_change_is_the_whole_file_at_its_close() {
    for level in [LINEARIZABLE, SEQUENTIAL, EVENTUAL] {
        let cluster = Cluster::start();
        let devices = devices(&cluster);
        devices[0].store("file", "........");
        let [one, other] = devices.each_ref().map(|device| device.mount(&[level, SELDOM]));
        let writers = [writer(&one, "file", "first"), writer(&other, "file", "2nd")];
        assert_eq!(devices[0].folder("get", &["file"]), "........");
        for (writer, device) in writers.into_iter().zip(&devices) {
            close(writer);
            device.wait_until_sent();
        }
        // Never `2ndst...`, which neither wrote.
        let kept = one.shell("cat $M/file > /dev/null; cat $M/file*");
        assert_eq!(
            kept,
            if level == EVENTUAL { "first...2nd....." } else { "2nd....." },
            "{level}"
        );
    }
}

#[test]
#[ignore = "needs FUSE"]
fn without_close_to_open_each_write_is_a_change() {
    for level in [LINEARIZABLE, SEQUENTIAL, EVENTUAL] {
        let cluster = Cluster::start();
        let [one, _] = devices(&cluster);
        let mut mount = one.mount(&[level, EACH_CALL]);
        let _open = writer(&mount, "file", "written");
        mount.kill();
        if level == EVENTUAL {
            one.mount(&[]).unmount(0);
        }
        assert_eq!(one.folder("get", &["file"]), "written");
    }
}

#[test]
#[ignore = "needs FUSE"]
fn only_a_linearizable_look_up_is_always_new_and_none_goes_back() {
    for level in LEVELS {
        let cluster = Cluster::start();
        let [one, other] = devices(&cluster);
        one.store("file", "old");
        let mount = one.mount(&[level, &[SELDOM]].concat());
        other.store("file", "newer");
        other.store("next", "");
        assert_eq!(mount.at("next").exists(), level[0] == LINEARIZABLE, "{level:?}");
        let is_new = level[0] == LINEARIZABLE || !level.contains(&EACH_CALL);
        assert_eq!(mount.read("file").unwrap(), if is_new { "newer" } else { "old" }, "{level:?}");

        // Its own change comes after those, so it has seen them once that is committed.
        mount.write("own", "own");
        if level[0] == EVENTUAL {
            one.wait_until_sent();
        }
        assert_eq!(other.folder("get", &["own"]), "own");
        assert_eq!((mount.read("next"), mount.read("file")), (Ok("".into()), Ok("newer".into())));
        mount.unmount(0);

        let mount = one.mount(&[level, &["--refresh=200ms"]].concat());
        other.store("last", "");
        eventually(|| mount.at("last").exists());
    }
}

#[test]
#[ignore = "needs FUSE"]
fn only_eventual_goes_on_without_the_server_and_so_two_exclusive_creates_succeed() {
    for level in LEVELS {
        let mut cluster = Cluster::start();
        let devices = devices(&cluster);
        devices[0].store("d/cached", "cached");
        let mounts = devices.each_ref().map(|device| device.mount(&[level, &[SELDOM]].concat()));
        assert!(mounts.iter().all(|mount| mount.read("d/cached").is_ok()));
        let create = |mount: &Mount| {
            File::create_new(mount.at("lock"))?.write_all(text(&mount.top).as_bytes())
        };
        // Only one level, since a call waits half a minute for the server to be back.
        if level == [SEQUENTIAL] {
            cluster.stop();
            assert_eq!(create(&mounts[0]).map_err(errno), Err(Errno::IO));
            assert!(mounts[0].log().contains("cannot reach the server"));
            cluster.restart();
        }
        if level[0] != EVENTUAL {
            assert_eq!(
                mounts.each_ref().map(|m| create(m).map_err(errno)),
                [Ok(()), Err(Errno::EXIST)]
            );
            continue;
        }
        cluster.stop();
        mounts.iter().for_each(|mount| create(mount).unwrap());
        assert_eq!(mounts[0].read("d/cached").unwrap(), "cached");
        mounts[0].shell("rm -r $M/d");
        mounts[1].write("d/new", "a change outlives a removal");
        assert_eq!(devices[0].unsent(), "d\nd/cached\nlock");
        cluster.restart();
        devices.iter().for_each(Person::wait_until_sent);
        drop(mounts);
        let all = devices[0].mount(&[]).shell("cd $M; ls d; grep -ho '[a-z]*.files' lock* | sort");
        assert_eq!(all, "new\none.files\nother.files");
    }
}

#[test]
#[ignore = "needs FUSE"]
fn a_file_that_was_opened_before_another_devices_change_does_not_undo_that_unseen() {
    let cluster = Cluster::start();
    let [one, other] = devices(&cluster);
    ["written", "removed", "dressed"].into_iter().for_each(|name| one.store(name, "old"));
    let mount = one.mount(&[]);
    let writers = ["written", "removed"].map(|name| writer(&mount, name, "ours"));
    ["written", "removed"].into_iter().for_each(|name| other.store(name, "theirs"));
    mount.shell("cd $M; echo -n + >> written; cat removed; rm removed");
    writers.into_iter().for_each(close);
    mount.unmount(0);

    let mount = one.mount(&[SEQUENTIAL, SELDOM]);
    let file = File::open(mount.at("dressed")).unwrap();
    other.store("dressed", "new,");
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(mount.shell("cat $M/*"), "new,theirs+ours");
}

#[test]
#[ignore = "needs FUSE"]
fn a_removal_is_durable_while_a_new_file_of_that_name_is_open() {
    let cluster = Cluster::start();
    let [one, _] = devices(&cluster);
    one.store("file", "removed");
    let mut mount = one.mount(&[]);
    fs::remove_file(mount.at("file")).unwrap();
    let _open = writer(&mount, "file", "not closed");
    mount.write("other", "");
    one.wait_until_sent();
    mount.kill();
    assert_ne!(one.mount(&[]).read("file"), Ok("removed".into()));
}

#[test]
#[ignore = "needs FUSE"]
fn another_devices_new_time_is_no_conflict_and_a_truncation_by_path_is_stored() {
    let cluster = Cluster::start();
    let [one, other] = devices(&cluster);
    one.store("file", "old");
    let mount = one.mount(&["--refresh=0s"]);
    let open = writer(&mount, "file", "edited");
    other.mount(&[SEQUENTIAL]).shell("chmod +x $M/file");
    mount.shell("ls -l $M");
    close(open);
    one.wait_until_sent();
    mount.shell(
        "exec 3< $M/file; python3 -c \"import os; os.truncate('$M/file', 4)\" 3<&-; [ -x $M/file ]",
    );
    mount.unmount(0);
    assert_eq!([one.folder("ls", &[]), one.folder("get", &["file"])], ["file", "edit"]);
}
