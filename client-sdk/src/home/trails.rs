//! What lets the verifier pass over an object that has not changed: its last proven head, and how
//! far the change lists have been followed since.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::wire::ProvenHead;
use ghostor_proto::{Epoch, Format, ObjectId};
use rusqlite::{Connection, Row, params};

use super::Home;
use super::sql::{decoded_at, epoch_at, int, rows, run};
use crate::error::Result;

/// No list after `proven_at` and up to `through` has the object.
#[derive(Clone, Copy, Debug)]
pub struct Trail {
    pub through: Epoch,
    pub proven_at: Epoch,
    /// The next check against the map is due once this epoch is final.
    pub due: Epoch,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct StoredHead(ProvenHead);

ghostor_proto::formats!(StoredHead = "trail-head");

impl Home {
    /// With its head, unless that is damaged.
    pub async fn trail(&self, object: ObjectId) -> Result<Option<(Trail, Option<ProvenHead>)>> {
        let sql = "SELECT through, proven_at, due, head
            FROM trails LEFT JOIN trail_heads USING (object) WHERE object = ?";
        let read = |row: &Row| {
            let head = decoded_at(row, 3).ok().flatten().map(|StoredHead(head)| head);
            Ok(trail_at(row, 0)?.map(|trail| (trail, head)))
        };
        self.read(move |db| Ok(rows(db, sql, [object.as_bytes()], read)?.pop().flatten())).await
    }
}

/// From three columns.
pub(super) fn trail_at(row: &Row, first: usize) -> rusqlite::Result<Option<Trail>> {
    let columns =
        epoch_at(row, first)?.zip(epoch_at(row, first + 1)?).zip(epoch_at(row, first + 2)?);
    Ok(columns.map(|((through, proven_at), due)| Trail { through, proven_at, due }))
}

/// Unless another verifier has come further meanwhile.
pub(super) fn keep(
    db: &Connection,
    object: ObjectId,
    Trail { through, proven_at, due }: Trail,
    head: ProvenHead,
) -> rusqlite::Result<()> {
    let sql = "INSERT INTO trails VALUES (?1, ?2, ?3, ?4)
        ON CONFLICT DO UPDATE SET through = ?2, proven_at = ?3, due = ?4 WHERE through <= ?2";
    let object = object.as_bytes();
    if run(db, sql, params![object, int(through.0), int(proven_at.0), int(due.0)])? > 0 {
        let sql = "INSERT OR REPLACE INTO trail_heads VALUES (?, ?)";
        run(db, sql, params![object, StoredHead(head).encode()])?;
    }
    Ok(())
}

pub(super) fn extend(db: &Connection, object: ObjectId, through: Epoch) -> rusqlite::Result<()> {
    let sql = "UPDATE trails SET through = max(through, ?) WHERE object = ?";
    run(db, sql, params![int(through.0), object.as_bytes()]).map(drop)
}

/// Once the object is not watched, and has no evidence left to check.
pub(super) fn forget_if_done(db: &Connection, object: &[u8; 32]) -> rusqlite::Result<()> {
    let sql = "DELETE FROM trails WHERE object = ?1
        AND NOT EXISTS (SELECT 1 FROM objects WHERE object = ?1 AND watch_from IS NOT NULL)
        AND NOT EXISTS (SELECT 1 FROM journal WHERE object = ?1 AND NOT set_aside)";
    if run(db, sql, [object])? > 0 {
        run(db, "DELETE FROM trail_heads WHERE object = ?", [object])?;
    }
    Ok(())
}
