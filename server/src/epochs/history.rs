//! What verifiers ask for: map proofs, change lists and entries of sealed epochs.

use std::ops::RangeInclusive;
use std::sync::Arc;

use ghostor_proto::changes::PAGES_PER_REPLY;
use ghostor_proto::wire::{
    Changes, ENTRIES_PER_PAGE, Entries, Heads, ListChanges, ListEntries, ListHeads, OneHead,
    ProveHead, ProvenHead,
};
use ghostor_proto::{Epoch, Head, ObjectId, Rejection, ServerId, Window};

use super::Timeline;
use super::map_nodes::StoredNodes;
use crate::error::StoreError;
use crate::gate::Workers;
use crate::records::rows::Sealed;
use crate::records::{Store, keys};

#[derive(Clone)]
pub struct History {
    pub server: ServerId,
    pub timeline: Arc<Timeline>,
    pub workers: Workers,
    pub store: Store,
}

impl History {
    pub async fn heads(&self, call: ListHeads) -> Result<Heads, Rejection> {
        let prove_all = move |history: &Self, epochs: RangeInclusive<Epoch>| {
            let heads =
                (epochs.start().0..=epochs.end().0).map(|at| history.prove(call.object, Epoch(at)));
            Ok(Heads(heads.collect::<Result<_, _>>()?))
        };
        self.read_history(call.window.anchor()..=call.window.last(), prove_all).await
    }

    pub async fn head(&self, ProveHead { object, epoch }: ProveHead) -> Result<OneHead, Rejection> {
        self.read_history(epoch..=epoch, move |history, _| {
            history.prove(object, epoch).map(OneHead)
        })
        .await
    }

    pub async fn changes(&self, call: ListChanges) -> Result<Changes, Rejection> {
        let list = move |history: &Self, epochs: RangeInclusive<Epoch>| {
            let range =
                keys::change_page(call.epoch, call.page)..keys::change_page(epochs.end().next(), 0);
            let rows = history.store.scan_settled(range, PAGES_PER_REPLY)?;
            Ok(Changes(rows.into_iter().map(|(_, page)| page).collect()))
        };
        self.read_history(call.epoch..=Window::containing(call.epoch).last(), list).await
    }

    pub async fn entries(&self, call: ListEntries) -> Result<Entries, Rejection> {
        let ListEntries { object, window, from } = call;
        let list = move |history: &Self, epochs: RangeInclusive<Epoch>| {
            let Some(head) = history.head_at(object, *epochs.end())? else {
                return Ok(Entries(Vec::new()));
            };
            let range = keys::entry(object, from)..keys::entry(object, head.seq.next());
            let rows = history.store.scan_settled(range, ENTRIES_PER_PAGE)?;
            Ok(Entries(rows.into_iter().map(|(_, entry)| entry.0).collect()))
        };
        self.read_history(window.anchor()..=window.last(), list).await
    }

    /// `read` gets those of the `wanted` epochs whose maps are there.
    async fn read_history<T: Send + 'static>(
        &self,
        wanted: RangeInclusive<Epoch>,
        read: impl FnOnce(&Self, RangeInclusive<Epoch>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Rejection> {
        let kept = self.timeline.kept_epochs().await?;
        let (first, last) = (*wanted.start().max(kept.start()), *wanted.end().min(kept.end()));
        if first > last {
            return Err(Rejection::NoHistory);
        }
        let history = self.clone();
        let found = self.workers.run(move || read(&history, first..=last)).await;
        // The floor rises before anything goes. If it has, the answer may have holes, and would
        // look like a lie.
        if *self.timeline.kept_epochs().await?.start() > first {
            return Err(Rejection::Busy);
        }
        Ok(found?)
    }

    pub fn prove(&self, object: ObjectId, epoch: Epoch) -> Result<ProvenHead, StoreError> {
        let missing =
            || StoreError::new(format_args!("the checkpoint of epoch {epoch} is missing"));
        let Sealed { checkpoint, map } =
            self.store.settled(&keys::sealed(epoch))?.ok_or_else(missing)?;
        let head = self.head_at(object, epoch)?;
        let proof = map.prove(&StoredNodes::new(&self.store, None), self.server, object, head);
        let failure = |error: anyhow::Error| error.downcast().unwrap_or_else(StoreError::new);
        Ok(ProvenHead { checkpoint, proof: proof.map_err(failure)? })
    }

    fn head_at(&self, object: ObjectId, epoch: Epoch) -> Result<Option<Head>, StoreError> {
        Ok(self.store.scan_settled(keys::mapped_by(object, epoch), 1)?.pop().map(|(_, head)| head))
    }
}
