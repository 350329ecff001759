//! Paths on their way in and out, and how long work is shown.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use ghostor_sdk::folder::{Folder, FolderPath, Transferred};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use crate::output::{tell, transfer_bar, with_total};

/// A folder, and a path in it.
pub type Spot = (Folder, FolderPath);

/// The last second of the year 9999.
const LATEST_SECOND: u64 = 253_402_300_799;

pub fn parse(path: &Path) -> Result<FolderPath> {
    Ok(FolderPath::parse(path.as_os_str().as_bytes())?)
}

/// Sets `field`. JSON has no way to hold bytes that are not UTF-8, so those come in hex as well.
pub fn put_bytes(value: &mut Value, field: &str, bytes: &[u8]) {
    value[field] = String::from_utf8_lossy(bytes).into();
    if str::from_utf8(bytes).is_err() {
        value[format!("{field}_hex")] = hex::encode(bytes).into();
    }
}

pub fn with_path(mut value: Value, path: &FolderPath) -> Value {
    put_bytes(&mut value, "path", if path.is_top() { b"." } else { path.as_bytes() });
    value
}

/// A writer chooses the time, and only some can be written as a date.
pub fn date(time: Option<SystemTime>) -> Option<String> {
    let seconds = time?.duration_since(UNIX_EPOCH).ok()?.as_secs();
    (seconds <= LATEST_SECOND).then_some(humantime::format_rfc3339_seconds(time?).to_string())
}

/// The folder, with its work shown on a bar until that is dropped.
pub fn watched(folder: Folder) -> (Folder, ProgressBar) {
    let bar = transfer_bar(None);
    let weak = bar.downgrade();
    let folder = folder.with_progress(move |done| {
        let Some(bar) = weak.upgrade() else { return };
        if let Some(total) = done.total_bytes.filter(|total| bar.length() != Some(*total)) {
            with_total(&bar, total);
        }
        bar.set_position(done.bytes);
    });
    (folder, bar)
}

/// Names each failure, and returns the figures.
pub fn summarize(done: &Transferred) -> Value {
    done.failures.iter().for_each(|failure| tell(&failure.to_string()));
    json!({
        "files": done.files,
        "size": done.bytes,
        "passed_over": done.passed_over,
        "failed": done.failed,
    })
}

pub fn require_all(done: &Transferred) -> Result<()> {
    ensure!(done.failed == 0, "{} files or directories were left out", done.failed);
    Ok(())
}
