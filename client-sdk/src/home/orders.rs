//! Orders of tokens, written down before anything is paid and kept until the last batch is in.

use ghostor_proto::payment::Order;
use ghostor_proto::token::{Purchase, Token};
use ghostor_proto::{Format, Hash};
use rusqlite::{Connection, params};
use zeroize::Zeroizing;

use super::sql::{decoded_at, required, rows, run};
use super::{Home, wallet};
use crate::error::Result;

impl Home {
    pub(crate) async fn order_for(&self, purpose: Hash) -> Result<Option<Order>> {
        self.read(move |db| order_for(db, purpose)).await
    }

    pub(crate) async fn orders(&self) -> Result<Vec<Order>> {
        self.read(|db| rows(db, "SELECT terms FROM orders", [], |row| required(decoded_at(row, 0))))
            .await
    }

    /// Returns the order that stands, which is another process's if that was first.
    pub(crate) async fn place_order(
        &self,
        purpose: Hash,
        order: Order,
        batches: Vec<Purchase>,
    ) -> Result<Order> {
        self.write(move |db| {
            if let Some(earlier) = order_for(db, purpose)? {
                return Ok(earlier);
            }
            run(db, "INSERT INTO orders VALUES (?, ?)", params![purpose.0, order.encode()])?;
            for (hash, batch) in order.batches.iter().zip(&batches) {
                let row = params![hash.0, purpose.0, *Zeroizing::new(batch.encode())];
                run(db, "INSERT INTO batches VALUES (?, ?, ?)", row)?;
            }
            Ok(order)
        })
        .await
    }

    /// `None` once its tokens have been taken.
    pub(crate) async fn batch(&self, hash: Hash) -> Result<Option<Purchase>> {
        let sql = "SELECT blinding FROM batches WHERE hash = ?";
        Ok(self
            .read(move |db| rows(db, sql, [hash.0], |row| required(decoded_at(row, 0))))
            .await?
            .pop())
    }

    /// The tokens go into the wallet once, even if two processes finish the same batch.
    pub(crate) async fn finish_batch(&self, hash: Hash, tokens: Vec<Token>) -> Result<()> {
        self.write(move |db| {
            if run(db, "DELETE FROM batches WHERE hash = ?", [hash.0])? > 0 {
                wallet::insert(db, &tokens)?;
            }
            run(db, "DELETE FROM orders WHERE purpose NOT IN (SELECT purpose FROM batches)", [])
                .map(drop)
        })
        .await
    }

    pub(crate) async fn drop_order(&self, order: Order) -> Result<()> {
        for hash in order.batches {
            self.finish_batch(hash, Vec::new()).await?;
        }
        Ok(())
    }
}

fn order_for(db: &Connection, purpose: Hash) -> rusqlite::Result<Option<Order>> {
    let sql = "SELECT terms FROM orders WHERE purpose = ?";
    Ok(rows(db, sql, [purpose.0], |row| required(decoded_at(row, 0)))?.pop())
}
