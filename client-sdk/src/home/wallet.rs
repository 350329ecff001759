//! The tokens that have not been spent.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use ghostor_io::files;
use ghostor_proto::crypto::{VerifyingKey, random};
use ghostor_proto::token::Token;
use ghostor_proto::{Format, Hash, ObjectId};
use rusqlite::{Connection, params};
use zeroize::Zeroizing;

use super::Home;
use super::sql::{decoded_at, int, required, rows, run};
use crate::error::Result;

const LOCK_POLL: Duration = Duration::from_millis(20);

/// Tokens that are set aside for one file.
pub(crate) struct Export {
    pub id: Hash,
    pub path: PathBuf,
    pub tokens: Vec<Token>,
    /// If not, the file may have been written already.
    pub is_new: bool,
}

impl Home {
    pub(crate) async fn free_tokens(&self) -> Result<u64> {
        let sql = "SELECT count(*) FROM tokens WHERE object IS NULL";
        self.read(move |db| db.query_row(sql, [], |row| row.get(0))).await
    }

    pub(crate) async fn bound_tokens(&self, object: ObjectId) -> Result<u64> {
        let sql = "SELECT count(*) FROM tokens WHERE object = ?";
        self.read(move |db| db.query_row(sql, [object.as_bytes()], |row| row.get(0))).await
    }

    /// Waits for any process that is adding credit to `object`. Objects share 256 lock files.
    pub(crate) async fn lock_credit(&self, object: ObjectId) -> Result<File> {
        let folder = self.folder().join("locks");
        files::create_dir(&folder)?;
        let path = folder.join(format!("credit-{:02x}", object.as_bytes()[0]));
        let lock = files::open_private(&path)?;
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(lock),
                Err(TryLockError::WouldBlock) => tokio::time::sleep(LOCK_POLL).await,
                Err(TryLockError::Error(error)) => return Err(files::at(&path)(error).into()),
            }
        }
    }

    /// Binds `count` tokens to `object` for good, taking first those that are bound to it already.
    /// Showing one token for two objects would link them. If there are too few, it binds none.
    pub(crate) async fn bind_tokens(
        &self,
        object: ObjectId,
        count: u64,
    ) -> Result<Option<Vec<Token>>> {
        self.write(move |db| bind(db, object, count)).await
    }

    pub(crate) async fn add_tokens(&self, tokens: Vec<Token>) -> Result<()> {
        self.write(move |db| insert(db, &tokens)).await
    }

    /// The export that is unfinished, if there is one, and otherwise a new one to `path`.
    pub(crate) async fn begin_export(&self, path: PathBuf, count: u64) -> Result<Option<Export>> {
        self.write(move |db| {
            let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get(1)?, row.get(2)?));
            let earlier = rows(db, "SELECT id, path, count FROM export", [], read)?.pop();
            let is_new = earlier.is_none();
            let (id, path, count): ([u8; 32], Vec<u8>, u64) =
                earlier.unwrap_or((random(), path.into_os_string().into_vec(), count));
            let Some(tokens) = bind(db, leaving(), count)? else { return Ok(None) };
            run(
                db,
                "INSERT OR IGNORE INTO export VALUES (?, ?, ?)",
                params![id, path, int(count)],
            )?;
            Ok(Some(Export { id: Hash(id), path: OsString::from_vec(path).into(), tokens, is_new }))
        })
        .await
    }

    /// Unless the file `is_written`, its tokens return to the wallet.
    pub(crate) async fn end_export(&self, id: Hash, is_written: bool) -> Result<()> {
        let sql = match is_written {
            true => "DELETE FROM tokens WHERE object = ?",
            false => "UPDATE tokens SET object = NULL WHERE object = ?",
        };
        self.write(move |db| match run(db, "DELETE FROM export WHERE id = ?", [id.0])? {
            0 => Ok(()),
            _ => run(db, sql, [leaving().as_bytes()]).map(drop),
        })
        .await
    }

    /// Returns false if this home has taken `file` in before: it may have spent them since.
    pub(crate) async fn import_tokens(&self, file: Hash, tokens: Vec<Token>) -> Result<bool> {
        self.write(move |db| match run(db, "INSERT OR IGNORE INTO imports VALUES (?)", [file.0])? {
            0 => Ok(false),
            _ => insert(db, &tokens).map(|()| true),
        })
        .await
    }
}

/// What tokens are bound to on their way to a file. No object has it for an id: it is a weak key.
fn leaving() -> ObjectId {
    VerifyingKey([0; 32]).into()
}

fn bind(db: &Connection, object: ObjectId, count: u64) -> rusqlite::Result<Option<Vec<Token>>> {
    let wanted = params![object.as_bytes(), int(count)];
    let usable =
        "SELECT count(*) FROM (SELECT 1 FROM tokens WHERE object = ?1 OR object IS NULL LIMIT ?2)";
    if rows(db, usable, wanted, |row| row.get(0))?.pop() != Some(count) {
        return Ok(None);
    }
    let bind = "UPDATE tokens SET object = ?1 WHERE id IN (
        SELECT id FROM tokens WHERE object IS NULL
        LIMIT max(0, ?2 - (SELECT count(*) FROM tokens WHERE object = ?1)))";
    run(db, bind, wanted)?;
    let bound = "SELECT token FROM tokens WHERE object = ?1 LIMIT ?2";
    rows(db, bound, wanted, |row| required(decoded_at(row, 0))).map(Some)
}

pub(super) fn insert(db: &Connection, tokens: &[Token]) -> rusqlite::Result<()> {
    tokens.iter().try_for_each(|token| {
        let sql = "INSERT OR IGNORE INTO tokens (id, token) VALUES (?, ?)";
        run(db, sql, params![token.id().0, *Zeroizing::new(token.encode())]).map(drop)
    })
}

pub(super) fn remove(db: &Connection, tokens: &[Hash]) -> rusqlite::Result<()> {
    tokens.iter().try_for_each(|id| run(db, "DELETE FROM tokens WHERE id = ?", [id.0]).map(drop))
}
