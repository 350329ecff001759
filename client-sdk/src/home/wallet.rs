//! The tokens that have not been spent.

use ghostor_proto::token::Token;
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

    pub(crate) async fn add_tokens(&self, tokens: Vec<Token>) -> Result<()> {
        self.write(move |db| {
            tokens.iter().try_for_each(|token| {
                let sql = "INSERT INTO tokens (id, token) VALUES (?, ?)";
                run(db, sql, params![token.id().0, *Zeroizing::new(token.encode())]).map(drop)
            })
        })
        .await
    }
}

pub(super) fn remove(db: &Connection, tokens: &[Hash]) -> rusqlite::Result<()> {
    tokens.iter().try_for_each(|id| run(db, "DELETE FROM tokens WHERE id = ?", [id.0]).map(drop))
}
