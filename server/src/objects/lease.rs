//! Holds COMMITs back for a moment after an owner's change has lost to one, so that a busy writer
//! cannot starve its own revocation.

use std::time::Duration;

use ghostor_proto::{Entry, ObjectId, Operation, Outcome};

use crate::clock::now;
use crate::error::StoreError;
use crate::records::rows::Lease;
use crate::records::{Store, Transaction, keys};

/// Budget for the owner's two round trips over Tor.
const LEASE_MILLIS: u64 = 5000;
const LOOK_EVERY: Duration = Duration::from_millis(25);

/// Either way round, so that a clock that is off cannot make a lease last.
pub fn is_held(txn: &Transaction, object: ObjectId) -> Result<bool, StoreError> {
    let lease = txn.get(&keys::lease(object))?;
    Ok(lease.is_some_and(|lease| lease.granted_at.abs_diff(now()) < LEASE_MILLIS))
}

/// Grants or ends a lease, as `entry` calls for.
pub fn follow(txn: &mut Transaction, entry: &Entry) -> Result<(), StoreError> {
    let key = keys::lease(entry.object());
    match (entry.operation(), entry.outcome) {
        (Operation::SetAcl { .. } | Operation::Delete { .. }, Outcome::Conflict) => {
            txn.put(key, &Lease { granted_at: now() });
        }
        (Operation::Get | Operation::Prepare, _) => {}
        _ if txn.get(&key)?.is_some() => txn.delete(key),
        _ => {}
    }
    Ok(())
}

/// Returns when the object's lease has ended, or has been held for its full length.
pub async fn wait_out(store: &Store, object: ObjectId) -> Result<(), StoreError> {
    let start = tokio::time::Instant::now();
    while start.elapsed() < Duration::from_millis(LEASE_MILLIS) {
        tokio::time::sleep(LOOK_EVERY).await;
        if !store.look(move |txn| is_held(txn, object)).await? {
            break;
        }
    }
    Ok(())
}
