//! The names that this home knows. An owned name is listed while its last receipt shows content.

use ghostor_proto::{Name, ObjectId};
use rusqlite::{Connection, params};

use super::shelf::Shelf;
use super::sql::{decoded_at, int, name_at, object_at, required, rows, run};
use super::{Evidence, Home, catalog, watch};
use crate::error::{Error, Result};
use crate::{Listing, Summary};

const LISTED: &str = "SELECT name, object, owned, summary, last_receipt
    FROM {catalog} JOIN objects USING (object)
    WHERE (has_content OR NOT owned) AND name >= ?1 AND name < ?2 ORDER BY name LIMIT ?3";

impl Home {
    /// The object behind a name that this home has used, and whether the user owns it. Failing an
    /// object, it is a folder's name, with or without a slash after it.
    pub async fn cataloged(&self, name: &Name) -> Result<Option<(ObjectId, bool)>> {
        let name = name.as_str().to_owned();
        self.read(move |db| {
            let folder = |name| find(db, Shelf::Folders, name);
            let bare = name.strip_suffix('/').unwrap_or(&name);
            Ok(find(db, Shelf::Objects, &name)?.or(folder(&name)?).or(folder(bare)?))
        })
        .await
    }

    pub(crate) async fn add_shared(
        &self,
        shelf: Shelf,
        name: Name,
        object: ObjectId,
    ) -> Result<()> {
        let text = name.as_str().to_owned();
        let added = self.write(move |db| {
            let key = text.as_bytes();
            let just_after = [key, &[0]].concat();
            if let Some(listed) =
                rows(db, &shelf.sql(LISTED), params![key, just_after, 1], listing)?.pop()
            {
                return Ok(listed.object_id == object);
            }
            catalog::note_link(db, shelf, &text, Some(object))?;
            let object = object.as_bytes();
            run(
                db,
                &shelf.sql("REPLACE INTO {catalog} VALUES (?, ?, FALSE)"),
                params![key, object],
            )?;
            watch::begin(db, object, Some(0)).map(|()| true)
        });
        if added.await? { Ok(()) } else { Err(Error::NameTaken(name.as_str().into())) }
    }

    pub(crate) async fn forget_shared(&self, shelf: Shelf, name: Name) -> Result<()> {
        let text = name.as_str().to_owned();
        let forgotten = self.write(move |db| {
            let sql =
                &shelf.sql("DELETE FROM {catalog} WHERE name = ? AND NOT owned RETURNING object");
            let Some(object) = rows(db, sql, [text.as_bytes()], |row| row.get(0))?.pop() else {
                return Ok(false);
            };
            catalog::note_link(db, shelf, &text, None)?;
            watch::end_unless_named(db, &object).map(|()| true)
        });
        let unknown =
            || Error::InvalidInput(format!("no shared {} is named `{name}`", shelf.noun()));
        forgotten.await?.then_some(()).ok_or_else(unknown)
    }

    pub(crate) async fn list(
        &self,
        shelf: Shelf,
        prefix: String,
        after: &str,
        most: usize,
    ) -> Result<Vec<Listing>> {
        // No UTF-8 text holds this byte, so it sorts after every name with the prefix.
        let end = [prefix.as_bytes(), &[0xff]].concat();
        let start = [after.as_bytes(), &[0]].concat().max(prefix.into_bytes());
        let sql = shelf.sql(LISTED);
        self.read(move |db| rows(db, &sql, params![start, end, int(most as u64)], listing)).await
    }
}

pub(super) fn find(
    db: &Connection,
    shelf: Shelf,
    name: &str,
) -> rusqlite::Result<Option<(ObjectId, bool)>> {
    let sql = &shelf.sql("SELECT object, owned FROM {catalog} WHERE name = ?");
    let read = |row: &rusqlite::Row| Ok((required(object_at(row, 0))?, row.get(1)?));
    Ok(rows(db, sql, [name.as_bytes()], read)?.pop())
}

fn listing(row: &rusqlite::Row) -> rusqlite::Result<Listing> {
    let (name, object_id) = (required(name_at(row, 0))?, required(object_at(row, 1))?);
    let version = match decoded_at(row, 4).ok().flatten() {
        Some(Evidence::Receipt(receipt)) => Some(receipt.claim().state.version),
        _ => None,
    };
    let last_seen =
        decoded_at::<Summary>(row, 3).ok().flatten().filter(|seen| Some(seen.version) == version);
    Ok(Listing { name, object_id, owned: row.get(2)?, last_seen })
}
