//! The names of all of a user's devices, in a form that merges the same way in any order.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::{Format, Name, ObjectId};
use rusqlite::{Connection, params};

use super::shelf::Shelf;
use super::sql::{decoded_at, int, name_at, object_at, required, rows, run};
use super::{Home, watch};
use crate::error::Result;

const LONGEST_STEM: usize = 1000;

/// The objects' names, and the folders'.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Catalog([BTreeMap<String, Record>; 2]);

/// The latest change of each kind to one name.
#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
struct Record {
    owned: Option<Owned>,
    link: Option<Added>,
}

/// These are in the server's order, so that no wrong clock can hide an object that exists.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
struct Owned {
    /// The number of the entry that last wrote or deleted it.
    version: u64,
    exists: bool,
    object: ObjectId,
}

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
struct Added {
    /// Milliseconds since 1970.
    at: u64,
    /// `None` once it is forgotten.
    object: Option<ObjectId>,
}

ghostor_proto::formats!(Catalog = "catalog", Record = "catalog-record");

impl Record {
    fn merged(self, other: Self) -> Self {
        let owned = [self.owned, other.owned].into_iter().flatten();
        let links = [self.link, other.link].into_iter().flatten();
        Self {
            owned: owned.max_by_key(|owned| (owned.version, owned.exists)),
            link: links.max_by_key(|link| (link.at, link.object.map(|object| *object.as_bytes()))),
        }
    }

    fn shared(&self) -> Option<ObjectId> {
        self.link?.object
    }

    /// A clock that is behind must not keep this from following the change that it undoes.
    fn set_link(&mut self, object: Option<ObjectId>, at: u64) {
        let earliest = self.link.map_or(0, |link| link.at.saturating_add(1));
        self.link = Some(Added { at: at.max(earliest), object });
    }
}

/// A link never takes the name of the user's own object, or the next write would go to someone else.
fn rename_links_in_conflict(names: &mut BTreeMap<String, Record>) {
    let mut renamed = Vec::new();
    for (name, record) in names.iter_mut().filter(|(_, r)| r.owned.is_some_and(|own| own.exists)) {
        if let Some(object) = record.shared() {
            let mark = u32::from_be_bytes(std::array::from_fn(|at| object.as_bytes()[at]));
            let stem = &name[..name.floor_char_boundary(LONGEST_STEM)];
            renamed.push((format!("{stem}.conflict-{mark:08x}"), object, record.link));
            record.set_link(None, 0);
        }
    }
    for (name, object, link) in renamed {
        let record = names.entry(name).or_default();
        if !record.owned.is_some_and(|own| own.exists) {
            record.set_link(Some(object), link.map_or(0, |link| link.at));
        }
    }
}

impl Home {
    /// Takes in another device's names. Returns all, and how many this home now lists differently.
    pub(crate) async fn merge_catalog(&self, other: Catalog) -> Result<(Catalog, u64)> {
        self.write(move |db| {
            let (mut merged, mut changed) = (other.clone(), 0);
            for (shelf, names) in Shelf::ALL.into_iter().zip(&mut merged.0) {
                names.retain(|name, _| name.parse::<Name>().is_ok_and(|n| n.as_str() == name));
                let stored = stored(db, shelf)?;
                let own = observed(db, shelf, stored.clone())?;
                for (name, record) in &own {
                    let theirs = names.entry(name.clone()).or_default();
                    *theirs = theirs.merged(*record);
                }
                rename_links_in_conflict(names);
                for (name, record) in
                    names.iter().filter(|(n, record)| stored.get(*n) != Some(record))
                {
                    store(db, shelf, name, record)?;
                    changed += u64::from(list(db, shelf, name, record)?);
                }
            }
            Ok((merged, changed))
        })
        .await
    }
}

/// Before the name is given to the link, while the home still knows what it stood for.
pub(super) fn note_link(
    db: &Connection,
    shelf: Shelf,
    name: &str,
    object: Option<ObjectId>,
) -> rusqlite::Result<()> {
    let sql = "SELECT record FROM name_changes WHERE shelf = ? AND name = ?";
    let found = rows(db, sql, params![shelf as u8, name.as_bytes()], |row| decoded_at(row, 0))?;
    let mut record: Record = found.into_iter().flatten().next().unwrap_or_default();
    let own = rows(
        db,
        &shelf.sql("SELECT object FROM {catalog} WHERE name = ? AND owned"),
        [name.as_bytes()],
        |row| required(object_at(row, 0)),
    )?;
    observe_own(db, &mut record, own.first().copied())?;
    record.set_link(object, now());
    store(db, shelf, name, &record)
}

fn stored(db: &Connection, shelf: Shelf) -> rusqlite::Result<BTreeMap<String, Record>> {
    let sql = "SELECT name, record FROM name_changes WHERE shelf = ?";
    let read =
        |row: &rusqlite::Row| Ok((required(name_at(row, 0))?, required(decoded_at(row, 1))?));
    Ok(rows(db, sql, [shelf as u8], read)?.into_iter().collect())
}

fn store(db: &Connection, shelf: Shelf, name: &str, record: &Record) -> rusqlite::Result<()> {
    let row = params![shelf as u8, name.as_bytes(), record.encode()];
    run(db, "REPLACE INTO name_changes VALUES (?, ?, ?)", row).map(drop)
}

/// Adds what the home's own calls have shown, and what a release that kept no changes has done.
fn observed(
    db: &Connection,
    shelf: Shelf,
    mut records: BTreeMap<String, Record>,
) -> rusqlite::Result<BTreeMap<String, Record>> {
    let read = |row: &rusqlite::Row| {
        Ok((required(name_at(row, 0))?, (required(object_at(row, 1))?, row.get::<_, bool>(2)?)))
    };
    let listed = rows(db, &shelf.sql("SELECT name, object, owned FROM {catalog}"), [], read)?;
    let listed = BTreeMap::from_iter(listed);
    listed.keys().for_each(|name| _ = records.entry(name.clone()).or_default());
    for (name, record) in &mut records {
        let row = |is_owned| listed.get(name).filter(|row| row.1 == is_owned).map(|row| row.0);
        if row(false) != record.shared() {
            record.set_link(row(false), 0);
        }
        observe_own(db, record, row(true))?;
    }
    records.retain(|_, record| *record != Record::default());
    Ok(records)
}

fn observe_own(
    db: &Connection,
    record: &mut Record,
    listed: Option<ObjectId>,
) -> rusqlite::Result<()> {
    let Some(object) = listed.or(record.owned.map(|owned| owned.object)) else { return Ok(()) };
    let seen = watch::last_receipt(db, object)?.map(|receipt| receipt.claim().state);
    let owned = seen.map(|state| Owned {
        version: state.version.0,
        exists: state.manifest.is_some(),
        object,
    });
    *record = record.merged(Record { owned, link: None });
    Ok(())
}

/// Has the home list a name as its record says. Returns whether that is a change.
fn list(db: &Connection, shelf: Shelf, name: &str, record: &Record) -> rusqlite::Result<bool> {
    let sql = &shelf.sql(
        "SELECT object, owned, has_content FROM {catalog} JOIN objects USING (object) WHERE name = ?",
    );
    let read = |row: &rusqlite::Row| {
        Ok((required(object_at(row, 0))?, row.get::<_, bool>(1)?, row.get::<_, bool>(2)?))
    };
    let before = rows(db, sql, [name.as_bytes()], read)?.pop();
    let existing = record.owned.filter(|owned| owned.exists).map(|owned| (owned.object, true));
    let after = record.shared().map(|object| (object, false)).or(existing);
    if let Some((object, is_owned)) = after {
        let row = params![name.as_bytes(), object.as_bytes(), is_owned];
        run(db, &shelf.sql("REPLACE INTO {catalog} VALUES (?, ?, ?)"), row)?;
        watch::begin(db, object.as_bytes(), Some(0))?;
    } else {
        run(
            db,
            &shelf.sql("DELETE FROM {catalog} WHERE name = ? AND NOT owned"),
            [name.as_bytes()],
        )?;
    }
    if let Some((object, false, _)) = before {
        watch::end_unless_named(db, object.as_bytes())?;
    }
    if let Some(Owned { version, exists, object }) = record.owned {
        let sql = "UPDATE objects SET has_content = ? WHERE object = ? AND last_seq < ?";
        run(db, sql, params![exists, object.as_bytes(), int(version)])?;
    }
    let was = before.filter(|(_, is_owned, has_content)| !is_owned || *has_content);
    Ok(was.map(|(object, is_owned, _)| (object, is_owned)) != after)
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
