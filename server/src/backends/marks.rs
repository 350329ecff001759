//! A store carries a random mark that its data folder holds too. So a server starts on no store but
//! its own: not an empty one, another server's, or one that it has left. Each would be a rollback.

use std::io::ErrorKind;
use std::sync::Arc;

use ghostor_io::blocking;
use ghostor_proto::Format;

use crate::blobs::{BlobId, Blobs};
use crate::error::{Error, StoreError};
use crate::records::rows::{Mark, Marks};
use crate::records::{Records, Store, Transaction, keys};

pub async fn of_records(records: &Arc<dyn Records>) -> Result<Vec<Mark>, Error> {
    let records = records.clone();
    let row = blocking(move || records.get(&keys::marks().bytes)).await?;
    let marks = row.map(|row| Marks::decode(&row)).transpose().map_err(StoreError::new)?;
    Ok(marks.map_or(Vec::new(), |marks| marks.0))
}

pub async fn of_content(blobs: &dyn Blobs) -> Result<Option<Mark>, Error> {
    match blobs.read(BlobId::MARK, 0..size_of::<Mark>()).await {
        Ok(bytes) => Ok(bytes.first_chunk().copied().map(Mark)),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {
            Ok(None)
        }
        Err(error) => Err(error.into()),
    }
}

/// Replaces the marks of the records with `new`, if they have the mark `held`, or none yet.
pub async fn replace(records: &Arc<dyn Records>, held: Mark, new: Vec<Mark>) -> Result<(), Error> {
    let replace = move |txn: &mut Transaction| {
        if txn.get(&keys::marks())?.is_some_and(|marks| !marks.0.contains(&held)) {
            return Err(Error::setup("another data folder has just taken these records"));
        }
        txn.put(keys::marks(), &Marks(new.clone()));
        Ok(())
    };
    let store = Store::start(records.clone())?;
    let (replaced, closed) = (store.transact(replace).await, store.closed());
    drop(store);
    closed.await;
    replaced
}

pub async fn mark_content(blobs: &dyn Blobs, mark: Mark) -> Result<(), Error> {
    if of_content(blobs).await? != Some(mark) {
        blobs.put(BlobId::MARK, vec![mark.0.to_vec().into()]).await?;
    }
    Ok(())
}

/// Fails unless the records are empty, or have `mark` alone.
pub async fn require_free_records(records: &Arc<dyn Records>, mark: Mark) -> Result<(), Error> {
    let (marks, records) = (of_records(records).await?, records.clone());
    if marks == [mark] || blocking(move || records.scan(keys::everything(), 1)).await?.is_empty() {
        return Ok(());
    }
    Err(Error::setup(
        "that record store is not empty; name an empty one, or repeat an unfinished copy's very \
         URL. Further processes of a server start from a copy of its data folder",
    ))
}

/// Fails unless the content store is empty, or has `mark`. Two servers in one would each delete
/// the other's content as orphans.
pub async fn require_free_content(blobs: &dyn Blobs, mark: Mark) -> Result<(), Error> {
    match of_content(blobs).await? {
        Some(found) if found == mark => Ok(()),
        None if blobs.is_empty().await? => Ok(()),
        _ => Err(Error::setup(
            "that content store is not empty; name an empty prefix or folder, or repeat an \
             unfinished copy's very URL",
        )),
    }
}
