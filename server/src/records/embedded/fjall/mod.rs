//! The default engine, and the checks of its files that it leaves out.

mod journal;
mod tables;

use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::path::Path;

use fjall::config::{CompressionPolicy, PartitioningPolicy};
use fjall::{
    AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions,
    PersistMode,
};
use xxhash_rust::xxh3::Xxh3;

pub use journal::Journals;

use super::scratch::{self, Plan, Take};
use super::tally::Tally;
use crate::error::StoreError;
use crate::records::{Batch, Records, Row};
use tables::Depth;

const KEYSPACE: &str = "records";
const CACHE_BYTES: u64 = 32 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
const OPEN_FILES: usize = 256;
/// The first of them spins for as long as all the others are compacting, so there must be some to spare.
const WORKERS: usize = 4;
/// Larger values are kept apart from their keys, so that compaction does not copy them again and again.
const SEPARATE_FROM_BYTES: u32 = 512;

pub struct Fjall {
    rows: Keyspace,
    database: Database,
}

impl Fjall {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        Self::on(database(path, WORKERS)?)
    }

    /// For reading: it neither flushes nor compacts.
    pub fn open_idle(path: &Path) -> Result<Self, StoreError> {
        Self::on(database(path, 0)?)
    }

    fn on(database: Database) -> Result<Self, StoreError> {
        let rows = database.keyspace(KEYSPACE, options)?;
        // A killed process may have left rows that are only in the page cache.
        database.persist(PersistMode::SyncAll)?;
        Ok(Self { rows, database })
    }
}

fn database(path: &Path, workers: usize) -> fjall::Result<Database> {
    Database::builder(path)
        .cache_size(CACHE_BYTES)
        .max_cached_files(Some(OPEN_FILES))
        .worker_threads_unchecked(workers)
        // Ciphertext and hashes do not compress.
        .journal_compression(CompressionType::None)
        .open()
}

/// Fails for any damage to the files that opening the store would act on.
pub fn examine(store: &Path) -> Result<Journals, StoreError> {
    let mut journals = Journals::read(store)?;
    let damage = journals.damage.take().into_iter().chain(tables::check(store, Depth::Lists)?);
    damage.map(StoreError::damaged).next().map_or(Ok(journals), Err)
}

/// Names the tables and blob files that are damaged.
pub fn damaged_tables(store: &Path) -> io::Result<Vec<String>> {
    tables::check(store, Depth::Everything)
}

/// A copy that has only what has been flushed, and so opens quickly.
pub fn without_journals(store: &Path) -> io::Result<Plan> {
    with_journals(store, &Journals::default())
}

/// A copy that has the whole batches of `journals`.
pub fn with_journals(store: &Path, journals: &Journals) -> io::Result<Plan> {
    let mut plan = scratch::plan(store, &["tables", "blobs"])?;
    plan.retain(|(path, _)| path.extension().is_none_or(|extension| extension != "jnl"));
    for (path, whole) in &journals.files {
        plan.extend(path.file_name().map(|name| (name.into(), Take::Copy(*whole))));
    }
    Ok(plan)
}

/// The tally that a store will open with, from its journals and a copy of it without them. Fails
/// unless the journals have every commit that the tables lack, and fjall will apply each.
pub fn tally_with(journals: &Journals, flushed: &Path) -> Result<Tally, StoreError> {
    let database = database(flushed, 0)?;
    if !database.keyspace_exists(KEYSPACE) {
        return match journals.commits.is_empty() {
            true => Ok(Tally(0)),
            false => Err(StoreError::damaged("fjall's list of tables is lost")),
        };
    }
    let tables = Fjall { rows: database.keyspace(KEYSPACE, options)?, database };
    let (mut tally, flushed_to) =
        (Tally::of(&tables)?, tables.rows.tree.get_highest_persisted_seqno());
    for commit in &journals.commits {
        let Some(found) = commit.tally.filter(|found| *found > tally) else { continue };
        tally = tally.next();
        if found != tally || Some(commit.seqno) <= flushed_to {
            return Err(StoreError::damaged(format_args!("commit {} is lost", tally.0)));
        }
    }
    Ok(tally)
}

fn next<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

fn hash_next(reader: &mut impl BufRead, mut len: u64, hasher: &mut Xxh3) -> io::Result<()> {
    while len > 0 {
        let buffer = reader.fill_buf()?;
        let taken = len.min(buffer.len() as u64) as usize;
        if taken == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        hasher.update(&buffer[..taken]);
        reader.consume(taken);
        len -= taken as u64;
    }
    Ok(())
}

fn options() -> KeyspaceCreateOptions {
    let apart = KvSeparationOptions::default()
        .separation_threshold(SEPARATE_FROM_BYTES)
        .compression(CompressionType::None);
    KeyspaceCreateOptions::default()
        .max_memtable_size(MEMTABLE_BYTES)
        .with_kv_separation(Some(apart))
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
        // In small pieces, or one look-up would push most of the cache out to load a filter.
        .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
        .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
}

impl Records for Fjall {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.rows.get(key)?.map(|value| value.to_vec()))
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        let rows = self.rows.range(range).take(limit).map(|row| row.into_inner());
        rows.map(|row| Ok(row.map(|(key, value)| (key.to_vec(), value.to_vec()))?)).collect()
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let mut writes = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(&self.rows, key, value),
                None => writes.remove(&self.rows, key),
            }
        }
        Ok(writes.commit()?)
    }
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(cause) => Self::new(cause),
            fjall::Error::Poisoned => Self::new("the disk did not take a write"),
            fjall::Error::Storage(fjall::LsmError::Io(cause)) => Self::new(cause),
            other @ (fjall::Error::Storage(_) | fjall::Error::Unrecoverable) => {
                Self::damaged(other)
            }
            other => Self::new(other),
        }
    }
}
