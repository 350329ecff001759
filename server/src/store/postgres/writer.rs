//! A process's line of exchanges. Each has a turn, by which its outcome can be looked up.

use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;

use super::exchange::{self, positions};
use super::pool::{Pool, Trouble};
use super::schema;
use crate::store::StoreError;
use crate::store::shared::{Proposal, Stamp, Verdict};

/// For so long after a failure to connect, exchanges fail without another try.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
/// This waits for a commit that is under way, and stops one that has yet to arrive. Being a commit
/// itself, it returns only once all before it are on disk, and on any synchronous standby.
const LOOK_UP: &str = "UPDATE ghostor_writers SET turn = greatest(turn, $2) WHERE id = $1 RETURNING committed, refused";

pub struct Writer {
    id: i64,
    turn: i64,
    /// The last turn that is known to have committed.
    committed: i64,
    connection: Option<ClientWrapper>,
    failed_to_connect: Option<(Instant, StoreError)>,
    /// Why this process must never use the database again.
    stopped: Option<StoreError>,
}

impl Writer {
    pub fn register(pool: &Pool) -> Result<Self, Trouble> {
        let (id, mut connection) = (Stamp::generate().0, pool.connect()?);
        pool.wait_long(schema::migrate(&mut connection))?;
        pool.wait(async {
            schema::require_durable(&connection).await?;
            Ok(connection.execute("INSERT INTO ghostor_writers (id) VALUES ($1)", &[&id]).await?)
        })?;
        let connection = Some(connection);
        Ok(Self { id, turn: 0, committed: 0, connection, failed_to_connect: None, stopped: None })
    }

    /// Also returns whether anything was written.
    pub fn exchange(
        &mut self,
        pool: &Pool,
        proposal: &Proposal,
    ) -> Result<(Verdict, bool), StoreError> {
        let mut tries = 0..1;
        loop {
            let connection = match self.connection.take() {
                Some(connection) => connection,
                None => self.reconnect(pool)?.0,
            };
            self.turn += 1;
            let trouble = match pool.wait(exchange::call(&connection, self.id, self.turn, proposal))
            {
                Ok(verdict) => {
                    let mut units = proposal.units.iter().enumerate();
                    if units.any(|(at, u)| !u.writes.is_empty() && !verdict.refused.contains(&at)) {
                        self.committed = self.turn;
                    }
                    self.connection = Some(connection);
                    return Ok((verdict, self.committed == self.turn));
                }
                Err(trouble) => trouble,
            };
            drop(connection);
            let (connection, refused) = self.reconnect(pool)?;
            self.connection = Some(connection);
            if self.committed == self.turn {
                return Ok((Verdict { refused, corrections: None }, true));
            }
            tries.next().ok_or_else(|| pool.away(trouble))?;
        }
    }

    pub fn evict_others(&self, pool: &Pool) -> Result<(), Trouble> {
        let (connection, evict) = (pool.connect()?, "DELETE FROM ghostor_writers WHERE id <> $1");
        pool.wait(async { Ok(connection.execute(evict, &[&self.id]).await.map(drop)?) })
    }

    /// Settles every turn so far. Also returns the units that the last commit refused.
    fn reconnect(&mut self, pool: &Pool) -> Result<(ClientWrapper, Vec<usize>), StoreError> {
        let recent =
            self.failed_to_connect.as_ref().filter(|(at, _)| at.elapsed() < RECONNECT_PAUSE);
        if let Some(error) = self.stopped.as_ref().or(recent.map(|(_, error)| error)) {
            return Err(error.clone());
        }
        let (connection, last) = self.look_up(pool).map_err(|trouble| {
            self.failed_to_connect.insert((Instant::now(), pool.away(trouble))).1.clone()
        })?;
        let why = match last {
            Some((committed, refused)) if committed >= self.committed => {
                self.committed = committed;
                return Ok((connection, refused));
            }
            Some(_) => {
                "the database has lost a commit that it had acknowledged, as after a failover to an \
                 asynchronous replica. Serving from it is a rollback that users can prove"
            }
            None => {
                "the database no longer knows this process: `ghostor server copy` has moved the \
                 server, or the database was put back to an earlier state"
            }
        };
        Err(self
            .stopped
            .insert(StoreError::new(format_args!("{why}; this process signs nothing more")))
            .clone())
    }

    fn look_up(&self, pool: &Pool) -> Result<(ClientWrapper, Option<LastCommit>), Trouble> {
        let connection = pool.connect()?;
        let last = pool.wait(async {
            schema::require_durable(&connection).await?;
            match connection.query_opt(LOOK_UP, &[&self.id, &self.turn]).await? {
                Some(row) => Ok(Some((row.try_get(0)?, positions(row.try_get(1)?)))),
                None => Ok(None),
            }
        })?;
        Ok((connection, last))
    }
}

/// Its turn, and the units that it refused.
type LastCommit = (i64, Vec<usize>);
