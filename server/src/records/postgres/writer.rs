//! A process's line of exchanges. Each has a turn, by which its outcome can be looked up.

use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;

use super::exchange::{self, positions};
use super::pool::{Pool, Trouble};
use super::schema;
use crate::error::StoreError;
use crate::records::shared::{Proposal, Stamp, Verdict};

/// For so long after a failure to connect, exchanges fail without another try.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
/// This waits for a commit that is under way, and stops one that has yet to arrive. Being a commit
/// itself, it returns only once all before it are on disk, and on any synchronous standby.
const LOOK_UP: &str = "UPDATE ghostor_writers SET turn = greatest(turn, $2) WHERE id = $1 RETURNING turn, committed, refused";

const SHUT_OUT_OTHERS: &str = "UPDATE ghostor_writers SET turn = $2 WHERE id <> $1 AND turn < $2";
pub const ROLLED_BACK: &str = "the database has lost a commit that it had acknowledged, as after a \
    failover to an asynchronous replica. Serving from it is a rollback that users can prove; see \
    docs/scaling.md";

pub struct Writer {
    id: i64,
    /// The id of the database that it started on.
    database: String,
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
        let database = pool.wait(async {
            let database = schema::require_fit(&connection).await?;
            connection.execute("INSERT INTO ghostor_writers (id) VALUES ($1)", &[&id]).await?;
            Ok(database)
        })?;
        let (connection, failed_to_connect) = (Some(connection), None);
        Ok(Self {
            id,
            database,
            turn: 0,
            committed: 0,
            connection,
            failed_to_connect,
            stopped: None,
        })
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
        let connection = pool.connect()?;
        pool.wait(async {
            Ok(connection.execute(SHUT_OUT_OTHERS, &[&self.id, &i64::MAX]).await.map(drop)?)
        })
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
            Standing::Committed(turn, refused) => {
                self.committed = turn;
                return Ok((connection, refused));
            }
            Standing::Forgotten => ROLLED_BACK,
            Standing::Stranger => "`records` now leads to another database than at its start",
            Standing::ShutOut => {
                "`ghostor server copy` has moved the server, or another process has seen the \
                 database lose a commit; a restart says which"
            }
        };
        let stopped = StoreError::new(format_args!("this process signs nothing more: {why}"));
        Err(self.stopped.insert(stopped).clone())
    }

    fn look_up(&self, pool: &Pool) -> Result<(ClientWrapper, Standing), Trouble> {
        let connection = pool.connect()?;
        let standing = pool.wait(async {
            if schema::require_fit(&connection).await? != self.database {
                return Ok(Standing::Stranger);
            }
            if let Some(row) = connection.query_opt(LOOK_UP, &[&self.id, &self.turn]).await? {
                let (turn, committed): (i64, i64) = (row.try_get(0)?, row.try_get(1)?);
                if turn == i64::MAX {
                    return Ok(Standing::ShutOut);
                } else if committed >= self.committed {
                    return Ok(Standing::Committed(committed, positions(row.try_get(2)?)));
                }
            }
            // The others may have lost nothing of their own, and would sign over what this one has.
            connection.execute("INSERT INTO ghostor_rollbacks DEFAULT VALUES", &[]).await?;
            connection.execute(SHUT_OUT_OTHERS, &[&self.id, &i64::MAX]).await?;
            Ok(Standing::Forgotten)
        })?;
        Ok((connection, standing))
    }
}

/// What the database knows of a process.
enum Standing {
    /// Its last commit's turn, and the units that it refused.
    Committed(i64, Vec<usize>),
    /// Less than it has acknowledged.
    Forgotten,
    ShutOut,
    /// Nothing, rightly: this is another database, whose own processes must be left alone.
    Stranger,
}
