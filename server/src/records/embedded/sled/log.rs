//! What sled's files say without being opened.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use super::super::scratch::names_in;

/// A page over a quarter of this gets a side file. Each commit lists those, so they should be rare.
pub const SEGMENT_BYTES: u64 = 4 << 20;
const HEADER_BYTES: usize = 20;
/// Far above any commit.
const MOST_DROPPED: u64 = 64 << 20;

/// The place in the log up to which the last opening recovered, which names its snapshot.
pub fn snapshot(store: &Path) -> io::Result<u64> {
    let place = |name: &String| u64::from_str_radix(name.strip_prefix("snap.")?, 16).ok();
    Ok(names_in(store)?.iter().filter_map(place).max().unwrap_or(0))
}

/// What the log of `store` holds past the place that its opened copy `trial` recovered to. sled
/// reuses segments without clearing them, so that may include old pages.
pub fn unfinished(store: &Path, trial: &Path) -> io::Result<Vec<u8>> {
    let (recovered, mut dropped) = (snapshot(trial)?, Vec::new());
    let mut log = match File::open(store.join("db")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(dropped),
        opened => opened?,
    };
    for offset in (0..log.metadata()?.len()).step_by(SEGMENT_BYTES as usize) {
        let mut header = [0; HEADER_BYTES];
        log.seek(SeekFrom::Start(offset))?;
        let Some(start) = log.read_exact(&mut header).ok().and_then(|()| place_of(&header)) else {
            continue;
        };
        let kept = recovered.saturating_sub(start);
        if kept < SEGMENT_BYTES && (dropped.len() as u64) < MOST_DROPPED {
            log.seek(SeekFrom::Start(offset + kept))?;
            (&log).take(SEGMENT_BYTES - kept).read_to_end(&mut dropped)?;
            dropped.truncate(dropped.iter().rposition(|byte| *byte != 0).map_or(0, |at| at + 1));
        }
    }
    Ok(dropped)
}

/// Where in the log a segment begins. `None` for one that is not in use.
fn place_of(header: &[u8; HEADER_BYTES]) -> Option<u64> {
    let place = u64::from_le_bytes(*header[4..].first_chunk()?) ^ i64::MAX as u64;
    place.is_multiple_of(SEGMENT_BYTES).then_some(place)
}
