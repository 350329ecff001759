//! Alarms. Each stays until it is acknowledged, and a proof counts against the server for ever.

use std::path::PathBuf;

use ghostor_io::{blocking, files};
use ghostor_proto::{Format, ObjectId};
use rusqlite::{Connection, params};

use super::shelf::name_of;
use super::sql::{epoch_at, int, name_at, object_at, rows, run, unix_time};
use super::{Evidence, Home};
use crate::error::Result;
use crate::{Stamp, Verdict};

/// An alarm is not raised again while one with the same cause and object is open, unless it tells
/// of other pruned epochs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Proof,
    Contradiction,
    History,
    Ledger,
    Overdue,
    Journal,
    Pruned,
}

impl Cause {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Proof => "proof",
            Self::Contradiction => "contradiction",
            Self::History => "history",
            Self::Ledger => "ledger",
            Self::Overdue => "overdue",
            Self::Journal => "journal",
            Self::Pruned => "pruned",
        }
    }
}

#[derive(Clone, Debug)]
pub struct NewAlarm {
    pub object: Option<ObjectId>,
    pub cause: Cause,
    pub message: String,
    pub proof: Option<Vec<u8>>,
}

/// Something that a person needs to look at.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alarm {
    /// Its number in this home.
    pub id: u64,
    /// The object, unless the alarm is about the server as a whole.
    pub object: Option<ObjectId>,
    /// This home's name for the object. A folder's has a slash after it.
    pub name: Option<String>,
    /// One of `proof`, `contradiction`, `history`, `ledger`, `overdue`, `journal` and `pruned`.
    pub cause: String,
    /// What happened, in plain words.
    pub message: String,
    /// The proof file, if there is a proof.
    pub proof: Option<PathBuf>,
    /// Seconds since 1970.
    pub raised_at: u64,
    /// Whether a person has said that they have seen it.
    pub acknowledged: bool,
    /// Whether the alarm command has taken it.
    pub delivered: bool,
}

impl Alarm {
    /// Misbehaved if there is a proof, and unverifiable otherwise.
    pub fn verdict(&self) -> Verdict {
        if self.proof.is_some() { Verdict::Misbehaved } else { Verdict::Unverifiable }
    }
}

impl Home {
    /// Journal rows that can never be checked are set aside in the same transaction, so never without an alarm.
    pub async fn raise(&self, alarm: NewAlarm, set_aside: Vec<i64>) -> Result<()> {
        self.write(move |db| {
            let sql = "UPDATE journal SET set_aside = TRUE WHERE id = ?";
            set_aside.iter().try_for_each(|id| run(db, sql, [id]).map(drop))?;
            insert(db, &alarm, None)
        })
        .await
    }

    /// The alarms that are open or have a proof, with their proof files in place.
    pub async fn alarms(&self) -> Result<Vec<Alarm>> {
        let name = name_of("alarms.object");
        let sql = format!(
            "SELECT id, object, {name}, cause, message, proof, raised_at, acknowledged, delivered
            FROM alarms WHERE proof IS NOT NULL OR NOT acknowledged ORDER BY id"
        );
        let folder = self.folder().join("proofs");
        let proofs = folder.clone();
        let read = move |row: &rusqlite::Row| {
            let (id, proof): (u64, Option<Vec<u8>>) = (row.get(0)?, row.get(5)?);
            let alarm = Alarm {
                id,
                object: object_at(row, 1)?,
                name: name_at(row, 2)?,
                cause: row.get(3)?,
                message: row.get(4)?,
                proof: proof.as_ref().map(|_| proofs.join(format!("{id}.proof"))),
                raised_at: row.get(6)?,
                acknowledged: row.get(7)?,
                delivered: row.get(8)?,
            };
            Ok((alarm, proof))
        };
        let found = self.read(move |db| rows(db, &sql, [], read)).await?;
        blocking(move || {
            // The database is the proofs' home, so a crash or a tidy user cannot lose one.
            for (alarm, proof) in &found {
                if let (Some(path), Some(proof)) = (&alarm.proof, proof)
                    && !files::read_small(path).is_ok_and(|on_disk| *on_disk == *proof)
                {
                    files::create_dir(&folder)?;
                    files::write(path, proof)?;
                }
            }
            Ok(found.into_iter().map(|(alarm, _)| alarm).collect())
        })
        .await
    }

    /// Acknowledges one alarm, or all. Returns how many were open.
    pub async fn acknowledge(&self, id: Option<u64>) -> Result<usize> {
        let sql =
            "UPDATE alarms SET acknowledged = TRUE WHERE NOT acknowledged AND id = coalesce(?, id)";
        self.write(move |db| run(db, sql, [id.map(int)])).await
    }

    pub async fn mark_delivered(&self, id: u64) -> Result<()> {
        let sql = "UPDATE alarms SET delivered = TRUE WHERE id = ?";
        self.write(move |db| run(db, sql, [int(id)]).map(drop)).await
    }

    /// Acknowledged alarms count too: a home that has read on since has learned the false state.
    pub(crate) async fn has_lie_about(&self, object: ObjectId) -> Result<bool> {
        let sql =
            "SELECT 1 FROM alarms WHERE object = ? AND (proof IS NOT NULL OR evidence IS NOT NULL)";
        self.read(move |db| db.prepare_cached(sql)?.exists([object.as_bytes()])).await
    }

    pub(crate) async fn first_proof(&self) -> Result<Option<PathBuf>> {
        if !self.read(has_proof).await? {
            return Ok(None);
        }
        Ok(self.alarms().await?.into_iter().find_map(|alarm| alarm.proof))
    }

    pub(crate) async fn verdict(&self, Stamp { object, epoch }: Stamp) -> Result<Verdict> {
        self.read(move |db| {
            let sql = "SELECT
                EXISTS (SELECT 1 FROM alarms WHERE NOT acknowledged AND coalesce(object, ?1) = ?1)
                    OR EXISTS (SELECT 1 FROM journal WHERE object = ?1 AND epoch = ?2 AND set_aside),
                EXISTS (SELECT 1 FROM journal WHERE object = ?1 AND epoch = ?2),
                (SELECT verified_through FROM objects WHERE object = ?1)";
            let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get(1)?, epoch_at(row, 2)?));
            let found = db.query_row(sql, params![object.as_bytes(), int(epoch.0)], read)?;
            Ok(match found {
                _ if has_proof(db)? => Verdict::Misbehaved,
                (true, ..) => Verdict::Unverifiable,
                (_, false, Some(through)) if through >= epoch => Verdict::Verified,
                _ => Verdict::Pending,
            })
        })
        .await
    }
}

pub(super) fn has_proof(db: &rusqlite::Transaction) -> rusqlite::Result<bool> {
    db.prepare_cached("SELECT 1 FROM alarms WHERE proof IS NOT NULL")?.exists([])
}

/// `evidence` is kept with the alarm, because by itself it may verify and be pruned.
pub(super) fn insert(
    db: &Connection,
    alarm: &NewAlarm,
    evidence: Option<&Evidence>,
) -> rusqlite::Result<()> {
    let sql = "INSERT INTO alarms (object, cause, message, proof, evidence, raised_at)
        SELECT ?1, ?2, ?3, ?4, ?5, ?6 WHERE NOT EXISTS (SELECT 1 FROM alarms
            WHERE object IS ?1 AND cause = ?2 AND (proof IS NOT NULL OR NOT acknowledged)
                AND (cause != 'pruned' OR message = ?3))";
    let (object, cause) = (alarm.object.map(|object| *object.as_bytes()), alarm.cause.as_str());
    run(
        db,
        sql,
        params![
            object,
            cause,
            alarm.message,
            alarm.proof,
            evidence.map(Format::encode),
            int(unix_time())
        ],
    )
    .map(drop)
}
