//! The SQLite file behind wallet, catalog and journal. Each change is atomic, and synced before it
//! returns.

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use ghostor_io::{blocking, files};
use ghostor_proto::Epoch;
use rusqlite::{Connection, OpenFlags, Transaction};
use tempfile::NamedTempFile;

use super::Home;
use super::sql::int;
use super::writer::Writer;
use crate::error::{Error, Result};

const FORMAT: u32 = 1;
const ADDITIONS: &str = include_str!("additions.sql");
const WAIT_FOR_OTHER_PROCESSES: Duration = Duration::from_secs(60);

pub struct Database {
    /// Apart from the writer, so that a read does not wait for a sync.
    reader: Mutex<Connection>,
    writer: Writer,
}

impl Database {
    pub fn create(path: &Path, open_epoch: Epoch) -> Result<()> {
        // SQLite gives its side files the mode of this one.
        if !path.exists() {
            files::open_private(path)?;
        }
        let create = || {
            let mut connection = connect(path)?;
            connection.pragma_update(None, "journal_mode", "WAL")?;
            let transaction = connection.transaction()?;
            if format(&transaction)? == 0 {
                transaction.execute_batch(include_str!("schema.sql"))?;
                transaction
                    .execute("INSERT INTO marks (open_epoch) VALUES (?)", [int(open_epoch.0)])?;
                transaction.pragma_update(None, "user_version", FORMAT)?;
            }
            transaction.commit()
        };
        create().map_err(unusable)
    }

    /// A missing or empty file is an error: it must not pass for a journal with nothing in it.
    pub fn open(path: &Path) -> Result<Self> {
        let opened = connect(path).and_then(|connection| Ok((format(&connection)?, connection)));
        match opened.map_err(unusable)? {
            (FORMAT, connection) => {
                connection.execute_batch(ADDITIONS).map_err(unusable)?;
                let writer = Writer::new(connect(path).map_err(unusable)?);
                Ok(Self { reader: connection.into(), writer })
            }
            (0, _) => Err(Error::Home(format!("{} is empty", path.display()))),
            (newer, _) => {
                Err(Error::Home(format!("it has format version {newer}; upgrade Ghostor")))
            }
        }
    }
}

impl Home {
    pub(super) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Transaction) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let home = self.clone();
        let run = move || {
            let mut reader = home.0.database.reader.lock().unwrap_or_else(PoisonError::into_inner);
            query(&reader.transaction()?)
        };
        blocking(run).await.map_err(unusable)
    }

    /// Takes the write lock first, so that what the change reads still holds when it commits.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Transaction) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.database.writer.write(change).await.map_err(Error::Home)
    }

    /// A copy of the database as of one moment, which goes when it is dropped.
    pub(crate) async fn snapshot(&self) -> Result<NamedTempFile> {
        let (live, copy) = (
            self.folder().join(super::DATABASE_FILE),
            files::draft_for(&self.folder().join("copy"))?,
        );
        blocking(move || {
            let place = copy.path().as_os_str().as_encoded_bytes();
            connect(&live)?.execute("VACUUM INTO CAST(? AS TEXT)", [place]).map(|_| copy)
        })
        .await
        .map_err(unusable)
    }

    /// Fails if any page or index is damaged.
    pub async fn check_integrity(&self) -> Result<()> {
        let check =
            |db: &Transaction| db.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0));
        let finding: String = self.read(check).await?;
        if finding == "ok" { Ok(()) } else { Err(Error::Home(format!("it is damaged: {finding}"))) }
    }
}

/// For a home that is not open.
pub fn read_closed<T>(
    path: &Path,
    query: impl FnOnce(&Connection) -> rusqlite::Result<T>,
) -> Result<T> {
    let read = || {
        let mut connection = connect(path)?;
        // Never committed.
        let transaction = connection.transaction()?;
        transaction.execute_batch(ADDITIONS)?;
        query(&transaction)
    };
    read().map_err(unusable)
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(WAIT_FOR_OTHER_PROCESSES)?;
    connection.pragma_update(None, "synchronous", "FULL")?;
    Ok(connection)
}

fn format(connection: &Connection) -> rusqlite::Result<u32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

fn unusable(error: rusqlite::Error) -> Error {
    Error::Home(error.to_string())
}
