//! How much history one object may get. Reads cost no token, so only this bounds them.

use ghostor_proto::{Entry, MAX_ENTRIES_PER_EPOCH, Operation, Outcome, Rejection};

use crate::gate::Room;
use crate::records::{Transaction, keys};

/// One part in so many of an epoch's quota is the owner's, so that a member cannot use it up to
/// block a revocation.
const OWNERS_PART: u64 = 64;

/// Returns how many entries the object has in its epoch with this one, if it may have so many.
pub fn admit(
    txn: &Transaction,
    room: Room,
    last: Option<&Entry>,
    entry: &Entry,
) -> Result<u64, Rejection> {
    let count = match last {
        Some(last) if last.epoch == entry.epoch => {
            txn.require(&keys::tip(entry.object()))?.in_epoch + 1
        }
        _ => 1,
    };
    let quota = MAX_ENTRIES_PER_EPOCH >> room.pressure();
    let most = match (entry.operation(), entry.outcome) {
        (Operation::Delete { .. }, Outcome::Applied) => {
            room.require_for_deletion().map(|()| MAX_ENTRIES_PER_EPOCH)?
        }
        (operation, _) if operation.is_owners() => {
            room.require_for_owner()?;
            // The quota may have fallen below what members have used already.
            let follows_a_member = last.is_some_and(|last| !last.operation().is_owners());
            if follows_a_member {
                MAX_ENTRIES_PER_EPOCH
            } else {
                MAX_ENTRIES_PER_EPOCH.min(2 * quota)
            }
        }
        _ => room.require_for_member().map(|()| quota - quota / OWNERS_PART)?,
    };
    if count > most { Err(Rejection::Busy) } else { Ok(count) }
}
