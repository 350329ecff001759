//! Three ways to reach a server: as processes, through a rig that can meddle, and by hand.

pub mod backend;
pub mod exposed;
pub mod hand;
pub mod meddler;
pub mod memory;
pub mod process;
mod ran;
pub mod register;
pub mod released;
pub mod rig;
pub mod stores;
pub mod tap;
pub mod world;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// Content that is the same for the same length, and has no pattern.
pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(len as u64).fill_bytes(&mut bytes);
    bytes
}

/// The folder of public records.
pub fn samples() -> PathBuf {
    let beside = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/samples");
    let samples = PathBuf::from(std::env::var_os("GHOSTOR_SAMPLES").unwrap_or(beside.into()));
    let has_records = |folder: &Path| folder.is_dir() && !files_under(folder).is_empty();
    assert!(
        ["fhir", "open-mhealth"].iter().all(|kind| has_records(&samples.join(kind))),
        "{samples:?} lacks records in fhir/ or open-mhealth/; set GHOSTOR_SAMPLES"
    );
    samples
}

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let nested = paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] });
    nested.filter(|path| path.is_file()).collect()
}

pub fn copy_folder(from: &Path, to: &Path) {
    for file in files_under(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(file, copy).unwrap();
    }
}

/// Polls for something that another process does. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(120), "the condition never held");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[macro_export]
macro_rules! assert_matches {
    ($value:expr, $pattern:pat $(if $guard:expr)?) => {
        match $value {
            $pattern $(if $guard)? => {}
            other => panic!("expected {}, got {other:?}", stringify!($pattern)),
        }
    };
}
