//! Which objects are watched, their last receipts, and how far the verifier has come.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::crypto::Signed;
use ghostor_proto::wire::ProvenHead;
use ghostor_proto::{Checkpoint, Epoch, Format, ObjectId, Receipt};
use rusqlite::{Connection, params};

use super::shelf::name_of;
use super::sql::{decoded_at, epoch_at, int, name_at, object_at, required, rows, run};
use super::trails::{self, Trail, trail_at};
use super::{Evidence, Home};
use crate::error::Result;

/// An object that is watched, or has evidence to check.
#[derive(Clone, Debug)]
pub struct Watched {
    pub object: ObjectId,
    pub name: Option<String>,
    pub watch_from: Option<Epoch>,
    pub verified_through: Option<Epoch>,
    pub stalled_since: Option<u64>,
    /// How many journal rows await a check, and their first and last epoch.
    pub statements: u64,
    pub statement_epochs: Option<(Epoch, Epoch)>,
    pub trail: Option<Trail>,
}

/// A stretch of one object's history that has passed every check.
pub struct Settlement {
    pub object: ObjectId,
    pub through: Epoch,
    /// The journal rows that were checked, and no others: more may have come meanwhile.
    pub rows: Vec<i64>,
    /// The entries of changes whose answers were lost.
    pub learned: Vec<Receipt>,
    pub trail: Option<(Trail, ProvenHead)>,
}

/// What the verifier last saw of the ledger.
#[derive(Clone, Debug, Default)]
pub struct LedgerMark {
    /// The newest checkpoint, and when it was first seen.
    pub newest: Option<(Signed<Checkpoint>, u64)>,
    pub away_since: Option<u64>,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Pinned(Signed<Checkpoint>);

ghostor_proto::formats!(Pinned = "pinned-checkpoint");

impl Home {
    pub async fn watchlist(&self) -> Result<Vec<Watched>> {
        // From both tables, so that evidence is not overlooked if its object's row is lost.
        let name = name_of("known.object");
        let sql = format!(
            "SELECT known.object, {name},
                watch_from, verified_through, stalled_since, count(id), min(epoch), max(epoch),
                through, proven_at, due
            FROM (SELECT object FROM objects WHERE watch_from IS NOT NULL
                UNION SELECT object FROM journal WHERE NOT set_aside) AS known
            LEFT JOIN objects ON objects.object = known.object
            LEFT JOIN trails ON trails.object = known.object AND verified_through IS NOT NULL
            LEFT JOIN journal ON journal.object = known.object AND NOT set_aside
            GROUP BY known.object ORDER BY 2"
        );
        let read = |row: &rusqlite::Row| {
            Ok(Watched {
                object: required(object_at(row, 0))?,
                name: name_at(row, 1)?,
                watch_from: epoch_at(row, 2)?,
                verified_through: epoch_at(row, 3)?,
                stalled_since: row.get(4)?,
                statements: row.get(5)?,
                statement_epochs: epoch_at(row, 6)?.zip(epoch_at(row, 7)?),
                trail: trail_at(row, 8)?,
            })
        };
        self.read(move |db| rows(db, &sql, [], read)).await
    }

    pub async fn last_receipt(&self, object: ObjectId) -> Result<Option<Receipt>> {
        self.read(move |db| last_receipt(db, object)).await
    }

    pub async fn settle(&self, settlement: Settlement) -> Result<()> {
        let Settlement { object, through, rows: checked, learned, trail } = settlement;
        self.write(move |db| {
            let prune = |id| run(db, "DELETE FROM journal WHERE id = ?", [id]).map(drop);
            checked.iter().try_for_each(prune)?;
            learned.iter().try_for_each(|receipt| remember_if_latest(db, receipt))?;
            trail.map(|(trail, head)| trails::keep(db, object, trail, head)).transpose()?;
            trails::forget_if_done(db, object.as_bytes())?;
            note_verified(db, object, through)
        })
        .await
    }

    /// For objects that no change list has had from the end of their trails up to `through`.
    pub async fn settle_unchanged(&self, objects: Vec<ObjectId>, through: Epoch) -> Result<()> {
        self.write(move |db| {
            objects.into_iter().try_for_each(|object| {
                trails::extend(db, object, through).and(note_verified(db, object, through))
            })
        })
        .await
    }

    pub async fn set_stalled_since(&self, object: ObjectId, since: u64) -> Result<()> {
        let sql = "UPDATE objects SET stalled_since = ? WHERE object = ?";
        self.write(move |db| run(db, sql, params![int(since), object.as_bytes()]).map(drop)).await
    }

    pub async fn ledger_mark(&self) -> Result<LedgerMark> {
        let sql = "SELECT checkpoint, checkpoint_seen_at, ledger_away_since FROM marks";
        let read = |row: &rusqlite::Row| {
            let checkpoint = decoded_at(row, 0)?.map(|Pinned(checkpoint)| checkpoint);
            Ok(LedgerMark { newest: checkpoint.zip(row.get(1)?), away_since: row.get(2)? })
        };
        self.read(move |db| db.query_row(sql, [], read)).await
    }

    /// From now on, a statement about this checkpoint's epoch or an earlier one is an alarm.
    pub async fn set_ledger_mark(&self, mark: LedgerMark) -> Result<()> {
        let LedgerMark { newest, away_since } = mark;
        let (checkpoint, seen_at) = newest.unzip();
        let open_epoch = checkpoint.as_ref().map_or(0, |signed| int(signed.claim().epoch.next().0));
        let checkpoint = checkpoint.map(|signed| Pinned(signed).encode());
        let sql = "UPDATE marks SET open_epoch = max(open_epoch, ?), checkpoint = ?,
            checkpoint_seen_at = ?, ledger_away_since = ?";
        let values = (open_epoch, checkpoint, seen_at.map(int), away_since.map(int));
        self.write(move |db| run(db, sql, values).map(drop)).await
    }
}

fn note_verified(db: &Connection, object: ObjectId, through: Epoch) -> rusqlite::Result<()> {
    let sql = "UPDATE objects SET stalled_since = NULL, watch_from = max(watch_from, ?2),
        verified_through = max(coalesce(verified_through, 0), ?1) WHERE object = ?3";
    run(db, sql, params![int(through.0), int(through.next().0), object.as_bytes()]).map(drop)
}

pub(super) fn last_receipt(db: &Connection, object: ObjectId) -> rusqlite::Result<Option<Receipt>> {
    let sql = "SELECT last_receipt FROM objects WHERE object = ?";
    Ok(match rows(db, sql, [object.as_bytes()], |row| decoded_at(row, 0))?.pop() {
        Some(Some(Evidence::Receipt(receipt))) => Some(receipt),
        _ => None,
    })
}

/// Has the verifier check `object` from this epoch on, unless it watches it already.
pub(super) fn begin(db: &Connection, object: &[u8; 32], from: Option<i64>) -> rusqlite::Result<()> {
    let sql = "INSERT INTO objects (object, watch_from) VALUES (?1, ?2)
        ON CONFLICT DO UPDATE SET watch_from = ?2, verified_through = NULL
        WHERE watch_from IS NULL AND ?2 IS NOT NULL";
    run(db, sql, params![object, from]).map(drop)
}

/// Its evidence stays, and is still verified.
pub(super) fn end_unless_named(db: &Connection, object: &[u8; 32]) -> rusqlite::Result<()> {
    let sql = "UPDATE objects SET watch_from = NULL
        WHERE object = ?1 AND NOT EXISTS (SELECT 1 FROM catalog WHERE object = ?1)
            AND NOT EXISTS (SELECT 1 FROM folders WHERE object = ?1)";
    run(db, sql, [object]).and_then(|_| trails::forget_if_done(db, object))
}

pub(super) fn remember_if_latest(db: &Connection, receipt: &Receipt) -> rusqlite::Result<()> {
    let entry = receipt.claim();
    let (object, has_content) = (entry.object(), entry.state.manifest.is_some());
    let encoded = Evidence::Receipt(receipt.clone()).encode();
    let sql = "UPDATE objects SET last_receipt = ?1, last_seq = ?2, has_content = ?3
        WHERE object = ?4 AND last_seq < ?2";
    run(db, sql, params![encoded, int(entry.seq.0), has_content, object.as_bytes()]).map(drop)
}
