//! Damage to the files of stores whose every row is known.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use tempfile::TempDir;

use super::scratch::{Take, names_in};
use super::*;

const ENGINES: [Engine; 2] = [Engine::Fjall, Engine::Sled];

/// A closed store in `records`, with its tally beside it.
struct Sample {
    engine: Engine,
    folder: TempDir,
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
    random: SmallRng,
}

impl Sample {
    fn new(engine: Engine) -> Self {
        let (folder, random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(0));
        Self { engine, folder, rows: BTreeMap::new(), random }
    }

    /// fjall has tables and blob files, and a journal that is not its first. sled has a snapshot,
    /// side files, and several segments since the snapshot.
    fn grown(engine: Engine) -> Self {
        let mut sample = Self::new(engine);
        let (store, large) = (sample.open(Access::Serve).unwrap(), vec![2; 1_100_000]);
        store.commit([(vec![8], Some(large.clone()))].into()).unwrap();
        sample.rows.insert(vec![8], large);
        sample.write(&store, 40);
        drop(store);
        let store = sample.open(Access::Serve).unwrap();
        // fjall begins a new journal with the first flush after 64 MB.
        let (rounds, len) = if engine == Engine::Fjall { (4, 17 << 20) } else { (24, 300_000) };
        for _ in 0..rounds {
            sample.write(&store, 4);
            store.commit([(b"filler".to_vec(), Some(vec![1; len]))].into()).unwrap();
        }
        let start = Instant::now();
        while sample.path("records/0.jnl").exists() {
            assert!(start.elapsed() < Duration::from_secs(120), "the first journal never went");
            std::thread::sleep(Duration::from_millis(20));
        }
        sample.write(&store, 20);
        store.commit([(b"filler".to_vec(), None)].into()).unwrap();
        sample
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    fn open(&self, access: Access) -> Result<Embedded, StoreError> {
        Embedded::open(self.engine, &self.path("records"), access)
    }

    fn write(&mut self, store: &dyn Records, commits: usize) {
        for _ in 0..commits {
            let mut batch = Batch::new();
            for _ in 0..6 {
                let key = vec![self.random.random_range(0..16), self.random.random_range(0..32)];
                let mut value = vec![0; self.random.random_range(0..1000)];
                self.random.fill_bytes(&mut value);
                match self.random.random_ratio(1, 5) {
                    true => (self.rows.remove(&key), batch.insert(key, None)),
                    false => (
                        self.rows.insert(key.clone(), value.clone()),
                        batch.insert(key, Some(value)),
                    ),
                };
            }
            store.commit(batch).unwrap();
        }
    }

    /// Files that never change are shared with the copy, unless they are `to_damage`.
    fn copy(&self, to_damage: &Path) -> Self {
        let copy = Self { rows: self.rows.clone(), ..Self::new(self.engine) };
        for (name, take) in scratch::plan(self.folder.path(), &["tables", "blobs"]).unwrap() {
            std::fs::create_dir_all(copy.path(&name).parent().unwrap()).unwrap();
            match take {
                Take::Link if name != to_damage => {
                    std::fs::hard_link(self.path(&name), copy.path(&name)).unwrap();
                }
                _ => drop(std::fs::copy(self.path(&name), copy.path(&name)).unwrap()),
            }
        }
        copy
    }

    fn files(&self) -> BTreeMap<PathBuf, (u64, std::time::SystemTime)> {
        let describe = |(name, _): (PathBuf, _)| {
            let status = self.path(&name).metadata().unwrap();
            (name, (status.len(), status.modified().unwrap()))
        };
        scratch::plan(self.folder.path(), &[]).unwrap().into_iter().map(describe).collect()
    }

    fn flip(&self, name: &Path, at: u64, bit: u8) {
        let (file, mut byte) = (File::options().read(true).write(true).open(self.path(name)), [0]);
        file.as_ref().unwrap().read_exact_at(&mut byte, at).unwrap();
        file.unwrap().write_all_at(&[byte[0] ^ (1 << bit)], at).unwrap();
    }

    fn outcome(&self) -> Outcome {
        let before = self.files();
        let Ok(store) = self.open(Access::Serve) else {
            assert_eq!(self.files(), before, "a store that was refused has been changed");
            return Outcome::Refused;
        };
        let has_rows = || {
            let scanned = store.scan(keys::everything(), usize::MAX)?;
            let found =
                self.rows.keys().map(|key| store.get(key)).collect::<Result<Vec<_>, _>>()?;
            Ok::<_, StoreError>(
                scanned.into_iter().eq(self.rows.clone())
                    && found.iter().map(Option::as_ref).eq(self.rows.values().map(Some)),
            )
        };
        match has_rows() {
            Ok(true) => Outcome::Harmless,
            Ok(false) => Outcome::Silent,
            Err(_) => {
                assert!(!store.damage().unwrap().is_empty(), "a scrub misses what a read meets");
                Outcome::ReadFails
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Harmless,
    Refused,
    ReadFails,
    Silent,
}

/// The files that hold anything, without the zeros at their ends.
fn used_files(sample: &Sample) -> Vec<(PathBuf, u64)> {
    let used = |name: PathBuf| {
        let bytes = std::fs::read(sample.path(&name)).unwrap();
        let last = bytes.chunks(512).rposition(|sector| sector != [0; 512])?;
        Some((name, bytes.len().min((last + 1) * 512) as u64))
    };
    sample.files().into_keys().filter_map(used).collect()
}

fn is_log(name: &Path) -> bool {
    name.ends_with("db") || name.extension().is_some_and(|extension| extension == "jnl")
}

fn flips_are_never_silent(engine: Engine) {
    let count = std::env::var("GHOSTOR_FLIPS").map_or(12, |count| count.parse().unwrap());
    let sample = Sample::grown(engine);
    // Opening takes the zeros off fjall's journal, which makes each copy quicker.
    if engine == Engine::Fjall {
        assert_eq!(sample.outcome(), Outcome::Harmless);
    }
    let (files, mut outcomes) = (used_files(&sample), BTreeMap::<_, u32>::new());
    let log = files.iter().rfind(|(name, _)| is_log(name)).unwrap();
    for seed in 0..count {
        let mut random = SmallRng::seed_from_u64(seed);
        let any = &files[random.random_range(0..files.len())];
        let (name, len) = if random.random() { log } else { any };
        let mut at = random.random_range(0..*len);
        // Headers are few, and matter most: those of files, and of sled's segments.
        if random.random_ratio(1, 4) {
            at = (at >> 22 << 22) + random.random_range(0..32.min(*len));
        }
        let (copy, bit) = (sample.copy(name), random.random_range(0..8));
        copy.flip(name, at.min(len - 1), bit);
        let outcome = copy.outcome();
        assert_ne!(outcome, Outcome::Silent, "seed {seed}: bit {bit} at {at} of {name:?}");
        *outcomes.entry(outcome).or_default() += 1;
    }
    println!("{engine}: {outcomes:?}");
    assert!(outcomes.contains_key(&Outcome::Refused));
}

#[test]
fn single_bit_flips_in_fjall() {
    flips_are_never_silent(Engine::Fjall);
}

#[test]
fn single_bit_flips_in_sled() {
    flips_are_never_silent(Engine::Sled);
}

#[test]
fn no_file_goes_missing_silently() {
    for sample in ENGINES.map(Sample::grown) {
        for (name, _) in used_files(&sample) {
            let copy = sample.copy(Path::new(""));
            std::fs::remove_file(copy.path(&name)).unwrap();
            assert_ne!(copy.outcome(), Outcome::Silent, "{name:?}");
        }
    }
}

#[test]
fn no_segment_of_sled_is_passed_over_silently() {
    let (sample, log) = (Sample::grown(Engine::Sled), Path::new("records/db"));
    for at in (0..sample.path(log).metadata().unwrap().len()).step_by(4 << 20) {
        let copy = sample.copy(log);
        copy.flip(log, at, 0);
        assert_ne!(copy.outcome(), Outcome::Silent, "{at}");
    }
}

#[test]
fn fjall_skips_no_commit_for_its_sequence_number_and_scrub_reads_every_byte() {
    let sample = Sample::grown(Engine::Fjall);
    let files = used_files(&sample);
    let (journal, _) = files.iter().find(|(name, _)| is_log(name)).unwrap();
    let copy = sample.copy(journal);
    File::options().write(true).open(copy.path(journal)).unwrap().write_all_at(&[0; 8], 5).unwrap();
    assert_eq!(copy.outcome(), Outcome::Refused);

    let is_blob_file = |name: &Path| name.parent().unwrap().ends_with("blobs");
    let (blobs, _) = files.iter().find(|(name, _)| is_blob_file(name)).unwrap();
    let copy = sample.copy(blobs);
    let damage = || copy.open(Access::Inspect).unwrap().damage().unwrap();
    assert_eq!(damage(), [""; 0]);
    // A blob's sequence number, which only a compaction reads.
    copy.flip(blobs, 20, 0);
    assert!(damage()[0].contains(blobs.to_str().unwrap()));
}

/// As after a power cut, or in a folder that a release without the tally has left.
#[test]
fn without_a_tally_fjalls_journal_tells_damage_from_a_crash() {
    let (mut sample, journal) = (Sample::new(Engine::Fjall), Path::new("records/0.jnl"));
    drop(sample.open(Access::Serve));
    let len = |sample: &Sample| sample.path(journal).metadata().unwrap().len();
    let mut ends = Vec::new();
    for _ in 0..2 {
        sample.write(&sample.open(Access::Serve).unwrap(), 1);
        ends.push((len(&sample), sample.rows.clone()));
    }
    std::fs::remove_file(sample.path("records.tally")).unwrap();
    let [(first, rows), (second, _)] = &ends[..] else { panic!() };
    let damaged = |change: &dyn Fn(&File)| {
        let copy = Sample { rows: rows.clone(), ..sample.copy(journal) };
        change(&File::options().write(true).open(copy.path(journal)).unwrap());
        (copy.outcome(), names_in(&copy.path("records.dropped")).unwrap().len())
    };
    let write = |at: u64, bytes: &[u8]| damaged(&|file| file.write_all_at(bytes, at).unwrap());
    let hole = first.next_multiple_of(512);
    assert_eq!(write(512, &[0; 512]), (Outcome::Refused, 0));
    assert_eq!(write(hole, b"not zeros"), (Outcome::Refused, 0));
    assert_eq!(write(hole, &[0; 512]), (Outcome::Harmless, 1));
    assert_eq!(write(*first, &vec![0; (hole - first) as usize]), (Outcome::Harmless, 1));
    for cut in [first + 1, first + 20, hole, second - 1] {
        assert_eq!(damaged(&|file| file.set_len(cut).unwrap()), (Outcome::Harmless, 1));
    }
}

/// The first release: the engine, with no row or file of ours beside the records.
struct BareSled(::sled::Db);

impl Records for BareSled {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.0.get(key)?.map(|value| value.to_vec()))
    }

    fn scan(&self, _: Range<Vec<u8>>, _: usize) -> Result<Vec<Row>, StoreError> {
        Err(StoreError::new("it only writes"))
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        for (key, value) in batch {
            self.0.update_and_fetch(key, |_| value.clone())?;
        }
        Ok(self.0.flush().map(drop)?)
    }
}

#[test]
fn a_release_that_keeps_no_tally_may_run_before_and_in_between() {
    for mut sample in ENGINES.map(Sample::new) {
        for _ in 0..2 {
            let path = sample.path("records");
            let config = ::sled::Config::new().path(&path).segment_size(4 << 20);
            let bare: Box<dyn Records> = match sample.engine {
                Engine::Fjall => Box::new(fjall::Fjall::open(&path).unwrap()),
                Engine::Sled => Box::new(BareSled(config.flush_every_ms(None).open().unwrap())),
            };
            sample.write(&*bare, 3);
            drop(bare);
            assert_eq!(sample.open(Access::Inspect).unwrap().damage().unwrap(), [""; 0]);
            sample.write(&sample.open(Access::Serve).unwrap(), 3);
            assert_eq!(sample.outcome(), Outcome::Harmless);
        }
    }
}

#[test]
fn the_tally_outlasts_a_flipped_bit_and_its_loss_is_named() {
    let mut sample = Sample::new(Engine::Fjall);
    sample.write(&sample.open(Access::Serve).unwrap(), 3);
    let (tally, load) =
        (Path::new("records.tally"), || tally::Released::load(&sample.path("records")));
    sample.flip(tally, 18, 6);
    assert_eq!(load().unwrap().unwrap().tally.0, 3);
    sample.flip(tally, 100, 0);
    assert!(load().err().unwrap().to_string().contains("records.tally cannot be read"));
}
