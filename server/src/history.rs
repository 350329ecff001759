//! What verifiers ask for: map proofs and entries of sealed epochs.

use std::sync::Arc;

use ghostor_io::blocking;
use ghostor_proto::wire::{ENTRIES_PER_PAGE, Entries, Heads, ListEntries, ListHeads, ProvenHead};
use ghostor_proto::{Epoch, Head, ObjectId, Rejection, Window};

use crate::epochs::StoredNodes;
use crate::node::Node;
use crate::store::rows::Sealed;
use crate::store::{StoreError, keys};

impl Node {
    pub(crate) async fn heads(self: Arc<Self>, call: ListHeads) -> Result<Heads, Rejection> {
        let epochs = (call.window.anchor().0..=self.last_sealed_in(call.window)?.0).map(Epoch);
        let prove_all = move || epochs.map(|epoch| self.prove(call.object, epoch)).collect();
        let heads: Result<_, StoreError> = blocking(prove_all).await;
        Ok(Heads(heads?))
    }

    pub(crate) async fn entries(self: Arc<Self>, call: ListEntries) -> Result<Entries, Rejection> {
        let ListEntries { object, window, from } = call;
        let last_epoch = self.last_sealed_in(window)?;
        let rows = blocking(move || {
            let Some(head) = self.head_at(object, last_epoch)? else { return Ok(Vec::new()) };
            let range = keys::entry(object, from)..keys::entry(object, head.seq.next());
            self.store.scan_settled(range, ENTRIES_PER_PAGE)
        });
        Ok(Entries(rows.await?.into_iter().map(|(_, entry)| entry.0).collect()))
    }

    fn last_sealed_in(&self, window: Window) -> Result<Epoch, Rejection> {
        let last = window.last().min(self.epochs.sealed());
        if last < window.anchor() { Err(Rejection::NoHistory) } else { Ok(last) }
    }

    fn prove(&self, object: ObjectId, epoch: Epoch) -> Result<ProvenHead, StoreError> {
        let missing =
            || StoreError::new(format_args!("the checkpoint of epoch {epoch} is missing"));
        let Sealed { checkpoint, map } =
            self.store.settled(&keys::sealed(epoch))?.ok_or_else(missing)?;
        let head = self.head_at(object, epoch)?;
        let proof = map.prove(&StoredNodes(&self.store), self.id(), object, head);
        Ok(ProvenHead { checkpoint, proof: proof.map_err(StoreError::new)? })
    }

    fn head_at(&self, object: ObjectId, epoch: Epoch) -> Result<Option<Head>, StoreError> {
        Ok(self.store.scan_settled(keys::mapped_by(object, epoch), 1)?.pop().map(|(_, head)| head))
    }
}
