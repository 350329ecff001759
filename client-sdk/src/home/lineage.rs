//! What a home remembers of an owned name from one server to the next: which states elsewhere it
//! has taken in, and who has lost access. Without that, a migration could not tell a copy that is
//! behind from one that has gone on.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::{Entry, Format, Hash, HeaderId, ServerId, UserId, Version, WriteTime};
use rusqlite::{Connection, params};

use super::shelf::Shelf;
use super::sql::{decoded_at, name_at, required, rows, run};
use super::{Evidence, Home};
use crate::error::Result;

/// Names one state of one object on one server. Every change gives a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Mark(Hash);

impl Mark {
    pub fn of(header: HeaderId, manifest: Option<Hash>) -> Self {
        Self(Hash::of("mark", &[&header.digest.0, &manifest.unwrap_or(Hash::ZERO).0]))
    }

    pub fn after(entry: &Entry) -> Self {
        Self::of(entry.state.header.id, entry.state.manifest)
    }
}

/// A state on another server that a migration has held against this home's.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(crate) struct Tie {
    pub server: ServerId,
    pub there: Mark,
    pub relation: Relation,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(crate) enum Relation {
    /// It had the same content and ACL as this state here.
    Same(Mark),
    /// It was the same as some state that led to the one here.
    Earlier,
    /// It differed from this content here, and the user was told.
    Differed(Write),
}

/// The write or the deletion that left an object's content as it is.
#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Write {
    pub version: Version,
    pub time: Option<WriteTime>,
}

impl Write {
    /// A migration may store the same content again, which gives it a new version and keeps its time.
    pub fn is_later_than(self, other: Self) -> bool {
        self.version > other.version && (other.time.is_none() || self.time != other.time)
    }
}

#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Lineage {
    pub ties: Vec<Tie>,
    /// Hashes of those whose access this home has seen end or shrink. They may have it back since.
    cut_off: BTreeSet<[u8; 32]>,
}

ghostor_proto::formats!(Lineage = "lineage");

impl Lineage {
    pub fn cut_off(&mut self, member: &UserId) {
        self.cut_off.insert(fingerprint(member));
    }

    pub fn has_cut_off(&self, member: &UserId) -> bool {
        self.cut_off.contains(&fingerprint(member))
    }

    /// Forgets that server's other states, except the one that it `may_stay_at`.
    pub fn tie(&mut self, new: Tie, may_stay_at: Option<Mark>) {
        self.ties.retain(|tie| tie.server != new.server || Some(tie.there) == may_stay_at);
        self.ties.push(new);
    }

    pub fn relation_to(&self, there: Option<Mark>) -> Option<Relation> {
        self.ties.iter().rfind(|tie| Some(tie.there) == there).map(|tie| tie.relation)
    }
}

fn fingerprint(member: &UserId) -> [u8; 32] {
    Hash::of("cut-off", &[member.to_string().as_bytes()]).0
}

/// What the home has seen of each name that the user has ever owned, listed or not.
pub(crate) type Survey = BTreeMap<(Shelf, String), Sighting>;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Sighting {
    pub mark: Option<Mark>,
    /// The journal row of the latest change whose answer is missing.
    pub unanswered: Option<i64>,
}

impl Home {
    pub(crate) async fn lineage(&self, shelf: Shelf, name: &str) -> Result<Lineage> {
        let name = name.to_owned();
        self.read(move |db| find(db, shelf, &name)).await
    }

    pub(crate) async fn edit_lineage(
        &self,
        shelf: Shelf,
        name: &str,
        change: impl FnOnce(&mut Lineage) + Send + 'static,
    ) -> Result<()> {
        let name = name.to_owned();
        self.write(move |db| edit(db, shelf, &name, change)).await
    }

    pub(crate) async fn survey(&self) -> Result<Survey> {
        self.read(|db| survey(db)).await
    }
}

pub(super) fn edit(
    db: &Connection,
    shelf: Shelf,
    name: &str,
    change: impl FnOnce(&mut Lineage),
) -> rusqlite::Result<()> {
    let mut lineage = find(db, shelf, name)?;
    change(&mut lineage);
    let sql = &shelf.sql("REPLACE INTO {lineage} VALUES (?, ?)");
    run(db, sql, params![name.as_bytes(), lineage.encode()]).map(drop)
}

fn find(db: &Connection, shelf: Shelf, name: &str) -> rusqlite::Result<Lineage> {
    let sql = &shelf.sql("SELECT record FROM {lineage} WHERE name = ?");
    let found = rows(db, sql, [name.as_bytes()], |row| required(decoded_at(row, 0)))?;
    Ok(found.into_iter().next().unwrap_or_default())
}

pub(super) fn survey(db: &Connection) -> rusqlite::Result<Survey> {
    let sql = "SELECT known.name, last_receipt,
            (SELECT max(id) FROM journal WHERE object = listed.object AND unanswered IS NOT NULL)
        FROM (SELECT name FROM {catalog} WHERE owned UNION SELECT name FROM {lineage}) AS known
        LEFT JOIN {catalog} AS listed ON listed.name = known.name AND owned
        LEFT JOIN objects ON objects.object = listed.object";
    let read = |row: &rusqlite::Row| {
        let mark = match decoded_at(row, 1).ok().flatten() {
            Some(Evidence::Receipt(receipt)) => Some(Mark::after(receipt.claim())),
            _ => None,
        };
        let sighting = Sighting { mark, unanswered: row.get(2)? };
        Ok((required(name_at(row, 0))?, sighting))
    };
    let mut survey = Survey::new();
    for shelf in Shelf::ALL {
        let found = rows(db, &shelf.sql(sql), [], read)?;
        survey.extend(found.into_iter().map(|(name, sighting)| ((shelf, name), sighting)));
    }
    Ok(survey)
}
