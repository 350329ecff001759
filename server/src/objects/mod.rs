//! The calls on one object.

mod attachment;
mod ciphertext;
mod download;
mod install;
mod lease;
mod quota;
mod segments;
mod staging;
mod statements;
mod submission;
mod submit;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use ghostor_proto::crypto::Signed;
use ghostor_proto::wire::{Open, OpenReply};
use ghostor_proto::work::Challenge;
use ghostor_proto::{Entry, Format, ObjectId, Opened, Rejection, ServerId};

pub use ciphertext::Ciphertext;
pub use segments::{SEGMENTS_PER_STEP, clear_deleted, clear_dropped, expire_loose};
pub use staging::{drop_parts, expire_upload};

use crate::blobs::Blobs;
use crate::config::{Identity, Settings};
use crate::error::StoreError;
use crate::gate::Disk;
use crate::records::{Store, Transaction, keys};
use crate::tokens::Spending;
use statements::Statements;
use waiting::Waiters;

/// What was replaced or dropped may take this many times an object's credit.
const RETIRED_PER_CREDIT: u64 = 4;

pub struct Objects {
    identity: Arc<Identity>,
    max_object_bytes: u64,
    segment_allowance_bytes: u64,
    /// How long replaced content stays for the reads under way.
    grace: Duration,
    staging_expiry: Duration,
    statements: Statements,
    waiters: Waiters,
    disk: Disk,
    blobs: Arc<dyn Blobs>,
    spending: Spending,
    store: Store,
}

impl Objects {
    pub fn new(
        identity: Arc<Identity>,
        settings: &Settings,
        disk: Disk,
        blobs: Arc<dyn Blobs>,
        spending: Spending,
        store: Store,
    ) -> Self {
        let Settings { max_object_bytes, segment_allowance_bytes, grace, staging_expiry, .. } =
            *settings;
        let statements = Statements::default();
        Self {
            identity,
            max_object_bytes,
            segment_allowance_bytes,
            grace,
            staging_expiry,
            statements,
            waiters: Waiters::new(settings.max_connections),
            disk,
            blobs,
            spending,
            store,
        }
    }

    /// `challenge` is for the work on the caller's next request.
    pub async fn open(&self, call: Open, challenge: Challenge) -> Result<OpenReply, Rejection> {
        let (server, object) = (self.id(), call.object);
        let snapshot = move |txn: &Transaction| {
            let last = last_entry(txn, object)?;
            let state = last.as_ref().map(|entry| entry.state);
            let epoch = txn.require(&keys::calendar())?.open;
            let opened = Opened { server, object, epoch, header: state.map(|s| s.header.id) };
            let header = state.map(|_| txn.require(&keys::header(object))).transpose()?;
            let live = last.filter(|entry| entry.state.manifest.is_some());
            let manifest =
                live.map(|last| txn.require(&keys::manifest_after(&last))).transpose()?;
            let credit = txn.get(&keys::account(object))?.unwrap_or_default().credit;
            let mark = manifest.as_ref().and_then(|row| row.0.manifest.folder);
            let folder = mark.map(|_| txn.require(&keys::folder(object))).transpose()?;
            Ok::<_, StoreError>((opened, header, manifest, state, credit, folder))
        };
        let (opened, header, manifest, state, credit, folder) = self.store.look(snapshot).await?;
        Ok(OpenReply {
            statement: self.statements.sign(
                &self.identity.signing,
                opened,
                state.map(|s| s.header),
            ),
            header: header.map(|row| row.0),
            manifest: manifest.map(|row| row.0),
            version: state.map(|state| state.version),
            credit,
            challenge,
            segments: folder.map(|folder| folder.usage),
        })
    }

    fn id(&self) -> ServerId {
        self.identity.public.id()
    }

    fn require_addressed(&self, server: ServerId) -> Result<(), Rejection> {
        let is_ours = server == self.id();
        is_ours
            .then_some(())
            .ok_or_else(|| Rejection::Invalid("it is meant for another server".into()))
    }

    fn require_size(&self, padded_bytes: u64) -> Result<(), Rejection> {
        let limit = self.max_object_bytes;
        if padded_bytes > limit { Err(Rejection::TooLarge { limit }) } else { Ok(()) }
    }
}

fn last_entry(txn: &Transaction, object: ObjectId) -> Result<Option<Entry>, StoreError> {
    let Some(tip) = txn.get(&keys::tip(object))? else { return Ok(None) };
    Ok(Some(txn.require(&keys::entry(object, tip.last))?.0.claim().clone()))
}

/// The order, if it is signed with the current WSK or with PSK.
fn require_writer<'a, T: Format>(
    txn: &Transaction,
    object: ObjectId,
    order: &'a Signed<T>,
) -> Result<&'a T, Rejection> {
    let write_key = last_entry(txn, object)?.map(|last| last.state.header.write_key);
    let mut keys = write_key.into_iter().chain([object.into()]);
    keys.find_map(|key| order.verify(&key).ok()).ok_or(Rejection::WrongKey)
}
