//! What waits, across crashes and damage.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ghostor_folders::Content;
use ghostor_proto::crypto::Secret;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::entry::File;
use crate::rope::Stretch;
use crate::spool::Kind;

fn open(directory: &Path) -> io::Result<Backlog> {
    Backlog::replay(Arc::new(Spool::open(directory, &Secret::from_bytes([7; 32]))?), true)
}

fn path(text: &str) -> FolderPath {
    FolderPath::parse(text).unwrap()
}

impl Backlog {
    fn file(&self, name: &str) -> Option<File> {
        self.get(&path(name))?.now?.file().cloned()
    }

    fn edit(&self, name: &str, edit: impl FnOnce(&mut File)) {
        let mut file = self.file(name).unwrap_or_else(|| File::new(false));
        edit(&mut file);
        let pending = Pending::new(Shape::Absent, Some(Entry::File(file)), Birth::Complete);
        self.record(vec![(path(name), pending)]).unwrap();
    }

    /// Returns where in the sheet the content is.
    fn write(&self, name: &str, at: usize, bytes: &[u8]) -> u64 {
        let record = self.spool.append(Kind::Content, bytes).unwrap();
        self.edit(name, |file| {
            file.rope.patch(at as u64, bytes.len() as u64, Some((record.clone(), 0)))
        });
        record.place + 5
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let (rope, mut bytes) = (self.file(name).ok_or(io::ErrorKind::NotFound)?.rope, Vec::new());
        assert_eq!(rope.stored, Content::Empty);
        for stretch in rope.stretches(0..u64::MAX) {
            let Stretch::Patched(patch) = stretch else { panic!("nothing is stored") };
            bytes.extend(match patch.source {
                Some((record, skip)) => {
                    record.read()?[skip as usize..][..patch.len as usize].to_vec()
                }
                None => vec![0; patch.len as usize],
            });
        }
        Ok(bytes)
    }
}

#[test]
fn random_writes_and_truncations_read_back_after_any_restart() {
    for seed in 0..6 {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(seed));
        let (mut backlog, mut model) = (open(directory.path()).unwrap(), vec![1]);
        backlog.write("f", 0, &model);
        for step in 0..80 {
            let (at, len) = (random.random_range(0..200), random.random_range(1..60));
            match random.random_range(0..10) {
                0 => backlog = open(directory.path()).unwrap(),
                1 => backlog.start_over().unwrap(),
                2 | 3 => {
                    backlog.edit("f", |file| file.rope.resize(at as u64));
                    model.resize(at, 0);
                }
                _ => {
                    let bytes = Vec::from_iter((0..len).map(|_| random.random::<u8>()));
                    backlog.write("f", at, &bytes);
                    model.resize(model.len().max(at + len), 0);
                    model[at..at + len].copy_from_slice(&bytes);
                }
            }
            assert_eq!(backlog.read("f").unwrap(), model, "seed {seed}, step {step}");
        }
    }
}

#[test]
fn a_torn_end_costs_only_the_last_change_and_damage_is_never_passed_over() {
    let damaged = |damage: &dyn Fn(&std::fs::File, [u64; 3])| {
        let directory = tempfile::tempdir().unwrap();
        let backlog = open(directory.path()).unwrap();
        let places = ["a", "b", "c"].map(|name| backlog.write(name, 0, b"content"));
        damage(
            &std::fs::File::options().write(true).open(directory.path().join("0.spool")).unwrap(),
            places,
        );
        let read = |again: Backlog| {
            ["a", "b", "c"].map(|name| again.read(name).err().map(|error| error.kind()))
        };
        open(directory.path()).map(read)
    };
    let spoil = |file: &std::fs::File, at| file.write_all_at(b"spoil", at).unwrap();
    let last_is_gone = [None, None, Some(io::ErrorKind::NotFound)];
    assert_eq!(damaged(&|file, [.., c]| file.set_len(c + 40).unwrap()).unwrap(), last_is_gone);
    assert_eq!(damaged(&|file, [.., c]| spoil(file, c)).unwrap(), last_is_gone);
    assert_eq!(
        damaged(&|file, [a, ..]| spoil(file, a)).unwrap(),
        [Some(io::ErrorKind::InvalidData), None, None]
    );
    let refusal = damaged(&|file, [a, ..]| spoil(file, a + 40)).unwrap_err().to_string();
    assert!(refusal.contains("0.spool") && refusal.contains("damaged"), "{refusal}");
}

/// `GHOSTOR_NEW_FIXTURE=DIR cargo test` writes it out.
#[test]
fn a_spool_of_format_1_opens() {
    if let Some(directory) = std::env::var_os("GHOSTOR_NEW_FIXTURE").map(PathBuf::from) {
        let backlog = open(&directory).unwrap();
        backlog.write("d/file", 0, b"first");
        backlog.start_over().unwrap();
        backlog.write("d/file", 7, b"second");
        backlog
            .record(vec![(path("gone"), Pending::new(Shape::Directory, None, Birth::Complete))])
            .unwrap();
        backlog.announce(vec![(path("gone"), Shape::Absent)]).unwrap();
    }
    let copy = tempfile::tempdir().unwrap();
    let fixture = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/v2/mount"));
    for sheet in ["0.spool", "1.spool"] {
        std::fs::copy(fixture.join(sheet), copy.path().join(sheet)).unwrap();
    }
    let backlog = open(copy.path()).unwrap();
    assert_eq!(backlog.changes(), [path("gone"), path("d/file")]);
    assert_eq!(backlog.read("d/file").unwrap(), b"first\0\0second");
    assert_eq!(backlog.get(&path("gone")).unwrap().unconfirmed, [Shape::Absent]);
}
