//! Random calls on a mount and on a local directory. `GHOSTOR_SEEDS` has more of them made.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use ghostor_proto::Hash;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::folders::survey;
use crate::support::noise;

struct Side {
    top: PathBuf,
    random: SmallRng,
    open: [Option<File>; 3],
}

impl Side {
    fn new(top: &Path, seed: u64) -> Self {
        Self { top: top.into(), random: SmallRng::seed_from_u64(seed), open: Default::default() }
    }

    fn path(&mut self) -> PathBuf {
        let depth = [1, 1, 1, 2, 2, 3][self.random.random_range(0..6)];
        (0..depth).map(|_| ["a", "b", "c"][self.random.random_range(0..3)]).collect()
    }

    /// Now and then far enough for a file of several pieces.
    fn amount(&mut self) -> u64 {
        let most =
            [10, 10, 5000, 5000, 5000, 300_000, 300_000, 3_000_000][self.random.random_range(0..8)];
        self.random.random_range(0..most)
    }

    /// What was called, and what came of it.
    fn step(&mut self, content: &[u8]) -> (String, Result<String, Errno>) {
        let (name, other, at, len) =
            (self.path(), self.path(), self.amount(), self.amount() as usize);
        let (path, choice, [write, append, create, truncate]) = (
            self.top.join(&name),
            self.random.random_range(0..24),
            self.random.random::<[bool; 4]>(),
        );
        let (slot, bytes) = (self.random.random_range(0..3), &content[at as usize % 1000..][..len]);
        let (done, hash) =
            (|()| String::new(), |bytes: &[u8]| Hash::of("file", &[bytes]).to_string());
        let described = |s: fs::Metadata| match s.is_dir() {
            true => "directory".into(),
            false => format!("{:o} {} {}", s.mode() & 0o170100, s.len(), s.nlink()),
        };
        let result = match (choice, &mut self.open[slot]) {
            (0..=1, _) => fs::create_dir(path).map(done),
            (2, _) => fs::remove_dir(path).map(done),
            (3, _) => fs::remove_file(path).map(done),
            (4..=5, _) => fs::rename(path, self.top.join(&other)).map(done),
            (6, _) if write && append => symlink(&other, path).map(done),
            (6, _) => fs::read_link(path).map(|target| format!("{target:?}")),
            (7, _) => fs::write(path, bytes).map(done),
            (8, _) => fs::read(path).map(|bytes| hash(&bytes)),
            (9, _) => fs::symlink_metadata(path).map(described),
            (10, _) => path.parent().unwrap().read_dir().map(|entries| {
                let mut names = Vec::from_iter(entries.map(|entry| entry.unwrap().file_name()));
                names.sort();
                format!("{names:?}")
            }),
            (11, _) if path.is_file() => {
                fs::set_permissions(path, Permissions::from_mode(if write { 0o755 } else { 0o644 }))
                    .map(done)
            }
            (11, _) => File::create_new(path).map(|_| String::new()),
            (12, file) => Ok(format!("{}", file.take().is_some())),
            (13, file) | (_, file @ None) => {
                let (mut options, write) = (File::options(), write || create);
                options.read(true).write(write).append(write && append).create(create);
                options
                    .truncate(write && truncate && !append)
                    .open(path)
                    .map(|new| *file = Some(new))
                    .map(done)
            }
            (14..=15, Some(file)) => file.write_all_at(bytes, at).map(done),
            (16..=17, Some(file)) => file.write_all(bytes).map(done),
            (18, Some(file)) => file.set_len(at).map(done),
            (19, Some(file)) => file.sync_all().map(done),
            (20, Some(file)) => file.metadata().map(described),
            (_, Some(file)) => {
                let mut read = vec![0; len];
                file.read_at(&mut read, at).map(|count| hash(&read[..count]))
            }
        };
        (
            format!("{choice}: {name:?} {other:?} file {slot} at {at} of {len}"),
            result.map_err(errno),
        )
    }
}

/// Without times, which are each side's own.
fn contents(top: &Path) -> Vec<(PathBuf, Vec<String>)> {
    let timeless = |what: String| match what.split_once(" SystemTime") {
        Some((hash, rest)) => vec![hash.into(), rest.rsplit(' ').next().unwrap().into()],
        None => vec![what],
    };
    survey(top).into_iter().map(|(path, what)| (path, timeless(what))).collect()
}

#[test]
#[ignore = "needs FUSE"]
fn random_calls_have_the_results_and_errors_of_a_local_directory() {
    let seeds = std::env::var("GHOSTOR_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let content = noise(3_001_000);
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let (cluster, level) = (Cluster::start(), LEVELS[seed as usize % LEVELS.len()]);
        let ([one, other], local) = (devices(&cluster), cluster.path("local"));
        fs::create_dir(&local).unwrap();
        let (mount, mut calls, mut failures) = (one.mount(level), Vec::new(), 0);
        let (mut ours, mut theirs) = (Side::new(&mount.top, seed), Side::new(&local, seed));
        for step in 1..=600 {
            let ((call, result), (_, expected)) = (ours.step(&content), theirs.step(&content));
            calls.push(format!("{call}: {expected:?}\n"));
            assert_eq!(
                result,
                expected,
                "seed {seed}, {level:?}:\n{}{}",
                calls.concat(),
                mount.log()
            );
            failures += usize::from(result.is_err());
            if step % 150 == 0 {
                one.wait_until_sent();
            }
        }
        assert!((50..450).contains(&failures), "{failures}");
        drop((ours, theirs));
        mount.unmount(0);
        assert_eq!(
            contents(&other.mount(&[]).top),
            contents(&local),
            "seed {seed}:\n{}",
            calls.concat()
        );
    }
}
