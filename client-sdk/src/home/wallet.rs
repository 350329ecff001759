//! Tokens, and the batches that are on their way.

use ghostor_proto::token::{Purchase, Token};
use ghostor_proto::{Format, Hash, ObjectId};
use rusqlite::{Connection, params};
use zeroize::Zeroizing;

use super::Home;
use super::database::{decoded_at, int, required, rows, run};
use crate::error::Result;

impl Home {
    pub(crate) async fn free_tokens(&self) -> Result<u64> {
        let sql = "SELECT count(*) FROM tokens WHERE object IS NULL";
        self.read(move |db| db.query_row(sql, [], |row| row.get(0))).await
    }

    /// Binds `count` tokens to `object` for good, taking first those that are bound to it already.
    /// Showing one token for two objects would link them. Returns fewer if the wallet runs out.
    pub(crate) async fn bind_tokens(&self, object: ObjectId, count: u64) -> Result<Vec<Token>> {
        self.write(move |db| {
            let wanted = params![object.as_bytes(), int(count)];
            let bind = "UPDATE tokens SET object = ?1 WHERE id IN (
                SELECT id FROM tokens WHERE object IS NULL
                LIMIT max(0, ?2 - (SELECT count(*) FROM tokens WHERE object = ?1)))";
            run(db, bind, wanted)?;
            let bound = "SELECT token FROM tokens WHERE object = ?1 LIMIT ?2";
            rows(db, bound, wanted, |row| required(decoded_at(row, 0)))
        })
        .await
    }

    /// A batch whose answer never arrived, with its id.
    pub(crate) async fn unfinished_purchase(&self) -> Result<Option<(i64, Purchase)>> {
        let sql = "SELECT id, purchase FROM purchases ORDER BY id LIMIT 1";
        let read = |row: &rusqlite::Row| Ok((row.get(0)?, required(decoded_at(row, 1))?));
        Ok(self.read(move |db| rows(db, sql, [], read)).await?.pop())
    }

    pub(crate) async fn begin_purchase(&self, purchase: &Purchase) -> Result<i64> {
        let encoded = Zeroizing::new(purchase.encode());
        let sql = "INSERT INTO purchases (purchase) VALUES (?)";
        self.write(move |db| run(db, sql, [&*encoded]).map(|_| db.last_insert_rowid())).await
    }

    /// Returns false if another process finished it first, and may have spent from it since.
    pub(crate) async fn finish_purchase(&self, id: i64, tokens: Vec<Token>) -> Result<bool> {
        self.write(move |db| {
            let is_first = run(db, "DELETE FROM purchases WHERE id = ?", [id])? == 1;
            for token in tokens.iter().filter(|_| is_first) {
                let encoded = Zeroizing::new(token.encode());
                let sql = "INSERT INTO tokens (id, token) VALUES (?, ?)";
                run(db, sql, params![token.id().0, *encoded])?;
            }
            Ok(is_first)
        })
        .await
    }
}

pub(super) fn remove(db: &Connection, tokens: &[Hash]) -> rusqlite::Result<()> {
    tokens.iter().try_for_each(|id| run(db, "DELETE FROM tokens WHERE id = ?", [id.0]).map(drop))
}
