//! Reads fjall's journals and changes nothing. fjall's own reader takes most damage for the end of
//! the journal and cuts it off there, and takes some unfinished batches for damage.
//!
//! A batch is a start marker with a sequence number, its items, and an end marker with a checksum of
//! the items alone. Each is synced before the next begins, so only the last can be unfinished.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ghostor_io::files;
use ghostor_proto::Format;
use xxhash_rust::xxh3::Xxh3;

use super::super::scratch::names_in;
use super::super::tally::{self, Tally};
use super::{hash_next, next};

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const TRAILER: &[u8; 4] = b"FJL\x03";
const START_BYTES: usize = 13;
/// What a disk writes whole or not at all.
const SECTOR_BYTES: u64 = 512;
/// Far above any commit.
const LARGEST_BATCH: u64 = 256 << 20;
/// Far above any count of commits.
const LARGEST_SEQNO: u64 = 1 << 56;

pub struct Commit {
    pub seqno: u64,
    /// `None` from a release that kept none.
    pub tally: Option<Tally>,
}

/// All journals of a store, as far as they can be read.
#[derive(Default)]
pub struct Journals {
    pub commits: Vec<Commit>,
    /// Oldest first, each with the length of its whole batches.
    pub files: Vec<(PathBuf, u64)>,
    pub damage: Option<String>,
    unfinished: Vec<u8>,
}

impl Journals {
    pub fn read(store: &Path) -> io::Result<Self> {
        let number = |name: &String| name.strip_suffix(".jnl")?.parse::<u64>().ok();
        let mut numbers: Vec<_> = names_in(store)?.iter().filter_map(number).collect();
        numbers.sort_unstable();
        let mut journals = Self::default();
        for number in &numbers {
            let path = store.join(format!("{number}.jnl"));
            match journals.add(&path, Some(number) == numbers.last()) {
                // A running store has just removed it, having flushed it and all before it.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                added => added.map_err(files::at(&path))?,
            }
            if journals.damage.is_some() {
                break;
            }
        }
        Ok(journals)
    }

    /// What there is of a last batch that was not written whole.
    pub fn unfinished(&self) -> &[u8] {
        &self.unfinished
    }

    pub fn cut_off_unfinished(&self) -> io::Result<()> {
        let Some((path, len)) = self.files.last().filter(|_| !self.unfinished.is_empty()) else {
            return Ok(());
        };
        let file = File::options().write(true).open(path).map_err(files::at(path))?;
        file.set_len(*len).and_then(|()| file.sync_all()).map_err(files::at(path))
    }

    fn add(&mut self, path: &Path, is_last: bool) -> io::Result<()> {
        let mut file = File::open(path)?;
        // What counts is what the disk would give after a restart.
        files::evict(&file);
        let (used, mut whole) = (used_len(&file)?, 0);
        let mut reader = BufReader::with_capacity(1 << 16, &file).take(used);
        let fault = loop {
            match read_batch(&mut reader, self.commits.last()) {
                Ok(commit) => self.commits.push(commit),
                Err(error) if is_of_the_bytes(&error) => break error.kind(),
                Err(error) => return Err(error),
            }
            whole = used - reader.limit();
        };
        self.files.push((path.into(), whole));
        if whole == used {
            return Ok(());
        }
        if is_last && used - whole <= LARGEST_BATCH {
            let mut rest = Vec::new();
            file.seek(SeekFrom::Start(whole))?;
            file.take(used - whole).read_to_end(&mut rest)?;
            let is_cut_short = fault == io::ErrorKind::UnexpectedEof;
            if self.could_be_unfinished(&rest, whole, is_cut_short) {
                self.unfinished = rest;
                return Ok(());
            }
        }
        self.damage = Some(format!("{} has a damaged commit at byte {whole}", path.display()));
        Ok(())
    }

    /// A crash leaves one batch, which lacks its end or has sectors of zeros.
    fn could_be_unfinished(&self, rest: &[u8], offset: u64, is_cut_short: bool) -> bool {
        let has_its_end = rest.ends_with(TRAILER);
        // Decided first, because a user's content can look like a batch.
        if is_cut_short && !has_its_end {
            return true;
        }
        let to_boundary = (SECTOR_BYTES - offset % SECTOR_BYTES) as usize;
        let (first, others) = rest.split_at(to_boundary.min(rest.len()));
        let mut sectors = [first].into_iter().chain(others.chunks(SECTOR_BYTES as usize));
        let has_a_hole = sectors.any(|sector| sector.iter().all(|byte| *byte == 0));
        let starts_a_batch = |at: usize| {
            rest[at] == START
                && rest.get(at + START_BYTES) == Some(&ITEM)
                && read_batch(&mut &rest[at..], self.commits.last()).is_ok()
        };
        (has_a_hole || !has_its_end) && !(1..rest.len()).any(starts_a_batch)
    }
}

fn is_of_the_bytes(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidData)
}

/// Without the zeros that a journal is made of at first. No batch ends in one.
fn used_len(file: &File) -> io::Result<u64> {
    static ZEROS: [u8; 1 << 16] = [0; _];
    let (mut end, mut buffer) = (file.metadata()?.len(), vec![0; ZEROS.len()]);
    while end > 0 {
        let start = end.saturating_sub(ZEROS.len() as u64);
        let piece = &mut buffer[..(end - start) as usize];
        file.read_exact_at(piece, start)?;
        if *piece != ZEROS[..piece.len()] {
            return Ok(end - piece.iter().rev().take_while(|byte| **byte == 0).count() as u64);
        }
        end = start;
    }
    Ok(0)
}

fn read_batch(reader: &mut impl BufRead, previous: Option<&Commit>) -> io::Result<Commit> {
    require(next(reader)? == [START])?;
    let (items, seqno) = (u32::from_le_bytes(next(reader)?), u64::from_le_bytes(next(reader)?));
    require(seqno < LARGEST_SEQNO && previous.is_none_or(|previous| previous.seqno < seqno))?;
    let (mut checksum, mut tally) = (Xxh3::new(), None);
    for _ in 0..items {
        let head: [u8; 21] = next(reader)?;
        checksum.update(&head);
        let fields = &mut &head[..];
        let ([tag, _kind, compression], _keyspace) = (next(fields)?, next::<8>(fields)?);
        let key_len = usize::from(u16::from_le_bytes(next(fields)?));
        let (len, stored_len) = (next::<4>(fields)?, next::<4>(fields)?);
        require(tag == ITEM && compression == 0 && len == stored_len)?;
        let len = u64::from(u32::from_le_bytes(len));
        if key_len == tally::KEY.len() && len < SECTOR_BYTES {
            let mut row = vec![0; key_len + len as usize];
            reader.read_exact(&mut row)?;
            checksum.update(&row);
            tally = row.strip_prefix(tally::KEY).and_then(|row| Tally::decode(row).ok()).or(tally);
        } else {
            hash_next(reader, key_len as u64 + len, &mut checksum)?;
        }
    }
    require(next(reader)? == [END] && u64::from_le_bytes(next(reader)?) == checksum.digest())?;
    require(next(reader)? == *TRAILER)?;
    Ok(Commit { seqno, tally })
}

fn require(holds: bool) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
}
