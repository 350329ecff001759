//! Which epoch is open, which are sealed, and which are pruned.

use std::ops::RangeInclusive;

use ghostor_proto::Epoch;
use tokio::sync::watch;

use crate::clock::now;
use crate::error::StoreError;
use crate::records::rows::Calendar;
use crate::records::{Store, Transaction, keys};

/// Follows the records, some way behind. It wakes chores, and decides no answer.
pub struct Timeline {
    pub(super) open: watch::Sender<Epoch>,
    pub(super) sealed: watch::Sender<Epoch>,
    floor: watch::Sender<Epoch>,
    store: Store,
}

impl Timeline {
    pub fn new(store: Store) -> Self {
        let (open, sealed, floor) = Default::default();
        Self { open, sealed, floor, store }
    }

    pub fn sealed(&self) -> Epoch {
        *self.sealed.borrow()
    }

    pub fn floor(&self) -> Epoch {
        *self.floor.borrow()
    }

    pub(super) fn note_sealed(&self, epoch: Epoch) {
        raise(&self.sealed, epoch);
    }

    /// The epochs whose maps are there now: from the floor to the last that is sealed.
    pub async fn kept_epochs(&self) -> Result<RangeInclusive<Epoch>, StoreError> {
        let read = |txn: &Transaction| {
            let floor = txn.get(&keys::retained())?.unwrap_or_default().floor;
            Ok::<_, StoreError>((floor, txn.require(&keys::calendar())?))
        };
        let (floor, calendar) = self.store.look(read).await?;
        raise(&self.floor, floor);
        raise(&self.sealed, calendar.sealed);
        raise(&self.open, calendar.open);
        Ok(floor..=calendar.sealed)
    }

    /// Does nothing if `epoch` has ended already. Every entry's transaction reads the calendar, so
    /// on every process this comes after all entries of the old epoch.
    pub(super) async fn end_epoch(&self, epoch: Epoch) -> Result<(), StoreError> {
        let switch = move |txn: &mut Transaction| {
            let calendar = txn.require(&keys::calendar())?;
            if calendar.open == epoch {
                let next = Calendar { open: epoch.next(), opened_at: now(), ..calendar };
                txn.put(keys::calendar(), &next);
            }
            Ok::<_, StoreError>(())
        };
        self.store.transact(switch).await
    }
}

fn raise(known: &watch::Sender<Epoch>, seen: Epoch) {
    known.send_if_modified(|known| seen > std::mem::replace(known, seen.max(*known)));
}
