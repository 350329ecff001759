//! Records in PostgreSQL: one table, and one procedure that checks and commits a group of jobs.

mod exchange;
mod hosts;
mod pool;
mod schema;
mod url;
mod writer;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use deadpool_postgres::ClientWrapper;

use super::shared::{Proposal, SharedRecords, Stamp, Traffic, Unit, Verdict};
use super::{Batch, Records, Row, keys};
use crate::error::StoreError;
use pool::{Pool, Trouble};
use writer::Writer;

const ROWS_PER_PAGE: usize = 64;

pub struct Postgres {
    writer: Mutex<Writer>,
    pool: Pool,
    commits: AtomicU64,
}

impl Postgres {
    /// Brings the schema up to date. Like every call on these records, it blocks.
    pub fn open(url: &str) -> Result<Self, StoreError> {
        let pool = Pool::new(url)?;
        let writer = Writer::register(&pool).map_err(|trouble| pool.away(trouble))?;
        Ok(Self { writer: writer.into(), pool, commits: AtomicU64::new(0) })
    }

    fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn visit_all(&self, visit: &mut dyn FnMut(Vec<Row>) -> bool) -> Result<(), Trouble> {
        let (connection, mut rest) = (self.pool.connect()?, keys::everything());
        let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
        self.pool.wait(async { Ok(connection.batch_execute(begin).await?) })?;
        loop {
            let page = self.pool.wait(scan(&connection, &rest, ROWS_PER_PAGE))?;
            let Some((last, _)) = page.last() else { break };
            rest.start = keys::after(last);
            if !visit(page) {
                break;
            }
        }
        self.pool.wait(async { Ok(connection.batch_execute("ROLLBACK").await?) })
    }
}

impl Records for Postgres {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.pool.read(async |connection| {
            let query = connection.prepare_cached("SELECT value FROM ghostor_rows WHERE key = $1");
            let row = connection.query_opt(&query.await?, &[&key]).await?;
            Ok(row.map(|row| row.try_get(0)).transpose()?)
        })
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        self.pool.read(async |connection| scan(connection, &range, limit).await)
    }

    fn first_in_each(&self, ranges: &[Range<Vec<u8>>]) -> Result<Vec<Option<Row>>, StoreError> {
        let query = "SELECT t.key, t.value
            FROM unnest($1::bytea[], $2::bytea[]) WITH ORDINALITY AS r (first, past, at)
            LEFT JOIN LATERAL (
                SELECT key, value FROM ghostor_rows WHERE key >= r.first AND key < r.past
                ORDER BY key LIMIT 1
            ) t ON true ORDER BY r.at";
        let (starts, ends): (Vec<&[u8]>, Vec<&[u8]>) =
            ranges.iter().map(|range| (&range.start[..], &range.end[..])).unzip();
        self.pool.read(async |connection| {
            let query = connection.prepare_cached(query).await?;
            let rows = connection.query(&query, &[&starts, &ends]).await?;
            rows.iter().map(|row| Ok(Option::zip(row.try_get(0)?, row.try_get(1)?))).collect()
        })
    }

    fn commit(&self, writes: Batch) -> Result<(), StoreError> {
        let units = vec![Unit { writes, ..Unit::default() }];
        self.exchange(&Proposal { stamp: Stamp::generate(), units }).map(drop)
    }

    fn shared(&self) -> Option<&dyn SharedRecords> {
        Some(self)
    }
}

impl SharedRecords for Postgres {
    fn exchange(&self, proposal: &Proposal) -> Result<Verdict, StoreError> {
        let (verdict, has_written) = self.writer().exchange(&self.pool, proposal)?;
        self.commits.fetch_add(has_written.into(), Ordering::Relaxed);
        Ok(verdict)
    }

    fn snapshot(&self, visit: &mut dyn FnMut(Vec<Row>) -> bool) -> Result<(), StoreError> {
        self.visit_all(visit).map_err(|trouble| self.pool.away(trouble))
    }

    fn evict_others(&self) -> Result<(), StoreError> {
        self.writer().evict_others(&self.pool).map_err(|trouble| self.pool.away(trouble))
    }

    fn require_no_rollback(&self) -> Result<(), StoreError> {
        let query = "SELECT FROM ghostor_rollbacks LIMIT 1";
        let noticed =
            self.pool.read(async |connection| Ok(connection.query_opt(query, &[]).await?))?;
        noticed.map_or(Ok(()), |_| Err(StoreError::new(writer::ROLLED_BACK)))
    }

    fn traffic(&self) -> Traffic {
        Traffic {
            round_trips: self.pool.round_trips(),
            commits: self.commits.load(Ordering::Relaxed),
        }
    }
}

async fn scan(
    connection: &ClientWrapper,
    range: &Range<Vec<u8>>,
    limit: usize,
) -> Result<Vec<Row>, Trouble> {
    let query =
        "SELECT key, value FROM ghostor_rows WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
    let (query, limit) =
        (connection.prepare_cached(query).await?, limit.try_into().unwrap_or(i64::MAX));
    let rows = connection.query(&query, &[&range.start, &range.end, &limit]).await?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}
