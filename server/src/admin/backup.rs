//! Copies a server while it runs.
//!
//! Rows are copied in order, and whichever are written meanwhile are copied again. The last few are
//! read between two commits, which is the moment that the backup shows. Shared records have a
//! snapshot instead. Collection is paused throughout, so every blob that a copied row names is still
//! there afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::Path;

use ghostor_io::files;

use super::Damage;
use super::archive::Piece;
use super::inspector::{Inspector, wait};
use super::messages::{Outbox, Reply};
use crate::blobs::BlobId;
use crate::config::data_dir;
use crate::error::{Error, StoreError};
use crate::records::shared::SharedRecords;
use crate::records::{Batch, Changes, Records, Row, Store, keys, rows};

const ROWS_PER_SCAN: usize = 64;
const BATCH_BYTES: usize = 1 << 20;
/// Requests wait while this many rows at most are read.
const LAST_ROWS: usize = 256;
const MAX_CATCH_UPS: usize = 1000;

pub fn run(server: &Inspector, data: &Path, outbox: &Outbox) -> Result<(), Error> {
    // A hosted ledger goes first. Copied later, it could be ahead of the records.
    for path in data_dir::small_files(data)? {
        let bytes = match files::read_small(&data.join(&path)) {
            // The ledger has moved it into a pack, which is in the list too.
            Err(gone)
                if gone.kind() == ErrorKind::NotFound
                    && Path::new(&path).starts_with(data_dir::HOSTED_LEDGER) =>
            {
                continue;
            }
            read => read?.to_vec(),
        };
        outbox.send(Reply::Piece(Piece::File(path, bytes)))?;
    }
    let mut copy = Copy { outbox, batch: Batch::new(), batch_bytes: 0, blobs: BTreeMap::new() };
    match server.store.records().shared() {
        Some(shared) => copy.snapshot(shared)?,
        None => copy.all_rows(&server.store)?,
    }
    for (blob, len) in copy.blobs {
        match wait(server.blobs.read(blob, 0..len)) {
            Ok(bytes) => outbox.send(Reply::Piece(Piece::Blob(blob, bytes.into())))?,
            Err(away) if away.kind() == ErrorKind::NotConnected => return Err(away.into()),
            Err(error) => {
                outbox.send(Reply::Damage(Damage::new(None, format!("content/{blob}: {error}"))))?
            }
        }
        outbox.send(Reply::Progress { objects: 0, bytes: len as u64 })?;
    }
    Ok(())
}

struct Copy<'a> {
    outbox: &'a Outbox,
    batch: Batch,
    batch_bytes: usize,
    /// With their lengths.
    blobs: BTreeMap<BlobId, usize>,
}

impl Copy<'_> {
    fn snapshot(&mut self, records: &dyn SharedRecords) -> Result<(), Error> {
        let mut copied = Ok(());
        records.snapshot(&mut |page| {
            copied = self.page(page);
            copied.is_ok()
        })?;
        copied.and_then(|()| self.flush())
    }

    fn page(&mut self, page: Vec<Row>) -> Result<(), Error> {
        let objects = page.iter().filter(|(key, _)| keys::is_tip(key)).count() as u64;
        page.into_iter().try_for_each(|(key, value)| self.row(key, Some(value)))?;
        self.outbox.send(Reply::Progress { objects, bytes: 0 })
    }

    fn all_rows(&mut self, store: &Store) -> Result<(), Error> {
        let (records, changes) = (store.records(), store.changes());
        // A commit that began before the watch did is over after this.
        wait(store.calendar())?;
        let mut rest = keys::everything();
        while let page @ [.., (last, _)] = &records.scan(rest.clone(), ROWS_PER_SCAN)?[..] {
            rest.start = keys::after(last);
            self.page(page.to_vec())?;
            self.again(records, changes.take()?)?;
        }
        for _ in 0..MAX_CATCH_UPS {
            let (changes, for_job) = (changes.clone(), store.clone());
            match wait(store.transact(move |_| last_rows(for_job.records(), &changes)))? {
                Ok(last) => {
                    last.into_iter().try_for_each(|(key, value)| self.row(key, value))?;
                    return self.flush();
                }
                Err(too_many) => self.again(records, too_many)?,
            }
        }
        Err(Error::setup("the backup cannot keep up with the writes; try at a quieter time"))
    }

    fn again(&mut self, records: &dyn Records, keys: BTreeSet<Vec<u8>>) -> Result<(), Error> {
        keys.into_iter().try_for_each(|key| self.row(key.clone(), records.get(&key)?))
    }

    fn row(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<(), Error> {
        if keys::stays_behind(&key) {
            return Ok(());
        }
        let parts = value.as_deref().map(rows::parts_in).unwrap_or_default();
        let whole = parts.iter().filter(|part| part.is_possible());
        self.blobs.extend(whole.map(|part| (part.blob, part.blob_len())));
        self.batch_bytes += key.len() + value.as_ref().map_or(0, Vec::len);
        self.batch.insert(key, value);
        if self.batch_bytes >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<(), Error> {
        let bytes = std::mem::take(&mut self.batch_bytes) as u64;
        self.outbox.send(Reply::Progress { objects: 0, bytes })?;
        self.outbox.send(Reply::Piece(Piece::Rows(std::mem::take(&mut self.batch))))
    }
}

/// What has changed as of the last commit, or only its keys if that is too much to read here.
fn last_rows(
    records: &dyn Records,
    changes: &Changes,
) -> Result<Result<Batch, BTreeSet<Vec<u8>>>, StoreError> {
    let keys = changes.take()?;
    if keys.len() > LAST_ROWS {
        return Ok(Err(keys));
    }
    let read = |key: Vec<u8>| records.get(&key).map(|value| (key, value));
    keys.into_iter().map(read).collect::<Result<_, _>>().map(Ok)
}
