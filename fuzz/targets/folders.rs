//! A folder's root and pages, as a hostile writer makes them, and paths, as people type them.
#![no_main]

use ghostor_folders::FolderPath;
use ghostor_folders::fuzzing::parse_as_everything;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert!(parse_as_everything(bytes) <= 1, "one kind passes for another");
    if let Ok(path) = FolderPath::parse(bytes) {
        assert_eq!(FolderPath::parse(path.as_bytes()).as_ref(), Ok(&path));
        assert!(path.steps().all(|step| step != b"..") && !path.to_string().contains('\u{1b}'));
    }
});
