//! What verifiers ask for: map proofs and entries of sealed epochs.

use std::ops::RangeInclusive;
use std::sync::Arc;

use ghostor_proto::wire::{ENTRIES_PER_PAGE, Entries, Heads, ListEntries, ListHeads, ProvenHead};
use ghostor_proto::{Epoch, Head, ObjectId, Rejection, Window};

use crate::epochs::StoredNodes;
use crate::node::Node;
use crate::store::rows::Sealed;
use crate::store::{StoreError, keys};

impl Node {
    pub(crate) async fn heads(self: Arc<Self>, call: ListHeads) -> Result<Heads, Rejection> {
        let prove_all = move |node: &Self| {
            let floor = node.epochs.floor.blocking_read();
            let epochs = node.kept_of(call.window, *floor)?;
            let heads =
                (epochs.start().0..=epochs.end().0).map(|at| node.prove(call.object, Epoch(at)));
            Ok(Heads(heads.collect::<Result<_, _>>()?))
        };
        self.labour(prove_all).await
    }

    pub(crate) async fn entries(self: Arc<Self>, call: ListEntries) -> Result<Entries, Rejection> {
        let ListEntries { object, window, from } = call;
        let list = move |node: &Self| {
            let floor = node.epochs.floor.blocking_read();
            let Some(head) = node.head_at(object, *node.kept_of(window, *floor)?.end())? else {
                return Ok(Entries(Vec::new()));
            };
            let range = keys::entry(object, from)..keys::entry(object, head.seq.next());
            let rows = node.store.scan_settled(range, ENTRIES_PER_PAGE)?;
            Ok(Entries(rows.into_iter().map(|(_, entry)| entry.0).collect()))
        };
        self.labour(list).await
    }

    /// The epochs of `window`, with its anchor, whose maps are there.
    fn kept_of(&self, window: Window, floor: Epoch) -> Result<RangeInclusive<Epoch>, Rejection> {
        let kept = window.anchor().max(floor)..=window.last().min(self.epochs.sealed());
        if kept.is_empty() { Err(Rejection::NoHistory) } else { Ok(kept) }
    }

    pub(crate) fn prove(&self, object: ObjectId, epoch: Epoch) -> Result<ProvenHead, StoreError> {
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
