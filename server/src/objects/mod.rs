//! The calls on one object.

mod attachment;
mod download;
mod install;
mod lease;
mod staging;
mod statements;
mod submission;
mod submit;

use std::sync::Arc;

use ghostor_proto::wire::{Open, OpenReply};
use ghostor_proto::{Entry, ObjectId, Opened, Rejection};

pub use staging::expire_upload;
pub use statements::Statements;

use crate::node::Node;
use crate::store::{StoreError, Transaction, keys};

impl Node {
    pub(crate) async fn open_object(self: Arc<Self>, call: Open) -> Result<OpenReply, Rejection> {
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
            Ok::<_, StoreError>((opened, header, manifest, state, credit))
        };
        let (opened, header, manifest, state, credit) = self.store.look(snapshot).await?;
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
            challenge: self.admission.challenge(),
        })
    }
}

fn last_entry(txn: &Transaction, object: ObjectId) -> Result<Option<Entry>, StoreError> {
    let Some(tip) = txn.get(&keys::tip(object))? else { return Ok(None) };
    Ok(Some(txn.require(&keys::entry(object, tip.last))?.0.claim().clone()))
}
