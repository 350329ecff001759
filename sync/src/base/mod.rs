//! The base: what the directory and the folder last agreed on, for each path.
//!
//! It lies in the marker, so that a directory which is restored from a backup comes with the base of
//! that day. It holds no key.

mod known;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_folders::{Bookmark, FolderPath, Timestamp};
use ghostor_proto::{DecodeError, Format, Hash};
use rusqlite::{Connection, ErrorCode, OptionalExtension, params};

use crate::error::{Error, Result, Stop};
use crate::names::{name_of, parent_of};
pub use known::{Agreed, Known, Look, Shape, link_content, local_leaf, read_content};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS records (label TEXT PRIMARY KEY, record BLOB NOT NULL) STRICT;
    CREATE TABLE IF NOT EXISTS directories
        (path BLOB PRIMARY KEY, files INTEGER NOT NULL, entries BLOB NOT NULL) STRICT;
    -- The id of the folder's directory at this path, while the base under it has just the same.
    CREATE TABLE IF NOT EXISTS ids (path BLOB PRIMARY KEY, id BLOB NOT NULL) STRICT, WITHOUT ROWID;";

pub struct Base {
    connection: Mutex<Connection>,
    _lock: Option<File>,
}

#[derive(Clone, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Head {
    /// Which server and object the base is about.
    pub folder: [u8; 32],
    /// Of the marker that it was written in: its birth, or else its inode.
    pub marker: (u64, Option<Timestamp>),
    /// The last root that was used.
    pub bookmark: Option<Bookmark>,
    /// The hash of each file of ignore rules, by its directory.
    pub rules: BTreeMap<Vec<u8>, Hash>,
}

/// One directory's, by name.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Entries(pub Vec<(Vec<u8>, Known)>);

/// What a commit was to bring about, in case its answer never arrives.
#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Sending(Vec<(Vec<u8>, Option<Known>)>);

ghostor_proto::formats!(Head = "sync-head", Entries = "sync-entries", Sending = "sync-sending");

pub type Update = (FolderPath, Option<Known>);

/// Takes effect as a whole.
pub struct Writing<'a>(&'a Connection);

impl Base {
    /// Without a file, it is empty and in memory. In a dry run, nothing that is written lasts.
    pub fn open(file: Option<(&Path, File)>, is_dry: bool) -> Result<Self> {
        let (path, _lock) = file.unzip();
        let connection = path.map_or_else(Connection::open_in_memory, Connection::open)?;
        // The default journal works on network file systems too.
        connection.execute_batch("PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL")?;
        connection
            .execute_batch(&format!("BEGIN; {SCHEMA} {}", if is_dry { "" } else { "COMMIT" }))?;
        Ok(Self { connection: connection.into(), _lock })
    }

    pub fn head(&self) -> Result<Head> {
        self.with(record)
    }

    pub fn sending(&self) -> Result<HashMap<Vec<u8>, Option<Known>>> {
        Ok(self.with(record::<Sending>)?.0.into_iter().collect())
    }

    pub fn entries(&self, directory: &FolderPath) -> Result<Entries> {
        self.with(|db| entries(db, directory))
    }

    pub fn id(&self, directory: &FolderPath) -> Result<Option<Hash>> {
        self.with(|db| {
            let mut query = db.prepare_cached("SELECT id FROM ids WHERE path = ?")?;
            Ok(query.query_row([directory.as_bytes()], |row| row.get(0)).optional()?.map(Hash))
        })
    }

    pub fn file_count(&self) -> Result<u64> {
        let sql = "SELECT coalesce(sum(files), 0) FROM directories";
        self.with(|db| Ok(db.query_row(sql, [], |row| row.get(0))?))
    }

    /// A path for as many of these contents as the directory has had.
    pub fn locate(&self, contents: &HashSet<Hash>) -> Result<HashMap<Hash, FolderPath>> {
        self.with(|db| {
            let mut query = db.prepare("SELECT path, entries FROM directories")?;
            let (mut rows, mut found) = (query.query([])?, HashMap::new());
            while let Some(row) = rows.next()? {
                let (directory, entries): (Vec<u8>, Vec<u8>) = (row.get(0)?, row.get(1)?);
                for (name, known) in Entries::decode(&entries)?.0 {
                    let content = known.agreed().map(|agreed| agreed.leaf.content);
                    if let Some(content) = content.filter(|content| contents.contains(content))
                        && let Ok(path) = FolderPath::parse([&directory[..], b"/", &name].concat())
                    {
                        found.insert(content, path);
                    }
                }
            }
            Ok(found)
        })
    }

    /// Durable when it returns.
    pub fn write(&self, change: impl FnOnce(&Writing) -> Result<()>) -> Result<()> {
        let mut connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        let savepoint = connection.savepoint()?;
        change(&Writing(&savepoint))?;
        Ok(savepoint.commit()?)
    }

    fn with<T>(&self, query: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        query(&self.connection.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Writing<'_> {
    pub fn edit_head(&self, edit: impl FnOnce(&mut Head)) -> Result<()> {
        let before: Head = record(self.0)?;
        let mut head = before.clone();
        edit(&mut head);
        if head == before { Ok(()) } else { self.set_record(&head) }
    }

    pub fn forget_folder(&self) -> Result<()> {
        self.set_sending(&[])?;
        self.edit_head(|head| head.bookmark = None)?;
        Ok(self.0.execute_batch("DELETE FROM directories; DELETE FROM ids")?)
    }

    pub fn set_sending(&self, updates: &[Update]) -> Result<()> {
        if updates.is_empty() {
            self.0.execute("DELETE FROM records WHERE label = ?", [Sending::LABEL])?;
            return Ok(());
        }
        let bare = |(path, known): &Update| (path.as_bytes().to_vec(), *known);
        self.set_record(&Sending(updates.iter().map(bare).collect()))
    }

    pub fn set_ids(&self, ids: &[(FolderPath, Hash)]) -> Result<()> {
        let mut set = self.0.prepare_cached("REPLACE INTO ids VALUES (?, ?)")?;
        Ok(ids.iter().try_for_each(|(path, id)| set.execute((path.as_bytes(), id.0)).map(drop))?)
    }

    pub fn forget_ids(&self) -> Result<()> {
        Ok(self.0.execute_batch("DELETE FROM ids")?)
    }

    /// Of two updates of one path, the later counts.
    pub fn update(&self, updates: &[Update]) -> Result<()> {
        let mut by_directory: BTreeMap<FolderPath, Vec<&Update>> = BTreeMap::new();
        for update in updates {
            by_directory.entry(parent_of(&update.0)).or_default().push(update);
        }
        let mut outdated = BTreeSet::new();
        // The deepest first, so that nothing stays under a directory that goes.
        for (directory, updates) in by_directory.into_iter().rev() {
            let mut all = BTreeMap::from_iter(entries(self.0, &directory)?.0);
            for (path, known) in updates {
                let before = match known {
                    Some(known) => all.insert(name_of(path).into(), *known),
                    None => all.remove(name_of(path)),
                };
                if before == Some(Known::Directory) && *known != before {
                    self.forget_under(path)?;
                }
                if before.map(|known| known.shape()) != known.map(|known| known.shape()) {
                    outdated.insert(directory.clone());
                }
            }
            let files = all.values().filter_map(Known::agreed).count();
            let row = params![directory.as_bytes(), files, Entries(Vec::from_iter(all)).encode()];
            self.0.prepare_cached("REPLACE INTO directories VALUES (?, ?, ?)")?.execute(row)?;
        }
        let mut forget = self.0.prepare_cached("DELETE FROM ids WHERE path = ?")?;
        for above in outdated.iter().flat_map(FolderPath::and_above).collect::<BTreeSet<_>>() {
            forget.execute([above.as_bytes()])?;
        }
        Ok(())
    }

    fn forget_under(&self, directory: &FolderPath) -> Result<()> {
        let path = directory.as_bytes();
        // `0` is the byte after `/`.
        let range = (path, [path, b"/"].concat(), [path, b"0"].concat());
        for table in ["directories", "ids"] {
            let sql = format!("DELETE FROM {table} WHERE path = ? OR path >= ? AND path < ?");
            self.0.prepare_cached(&sql)?.execute(range.clone())?;
        }
        Ok(())
    }

    fn set_record<T: Format>(&self, record: &T) -> Result<()> {
        self.0.execute("REPLACE INTO records VALUES (?, ?)", params![T::LABEL, record.encode()])?;
        Ok(())
    }
}

fn record<T: Format + Default>(db: &Connection) -> Result<T> {
    decoded(db, "SELECT record FROM records WHERE label = ?", T::LABEL)
}

fn entries(db: &Connection, directory: &FolderPath) -> Result<Entries> {
    decoded(db, "SELECT entries FROM directories WHERE path = ?", directory.as_bytes())
}

fn decoded<T: Format + Default>(
    db: &Connection,
    sql: &str,
    key: impl rusqlite::ToSql,
) -> Result<T> {
    let bytes: Option<Vec<u8>> =
        db.prepare_cached(sql)?.query_row([key], |row| row.get(0)).optional()?;
    Ok(bytes.map(|bytes| T::decode(&bytes)).transpose()?.unwrap_or_default())
}

fn unusable(problem: impl std::fmt::Display) -> Error {
    let advice = "to begin again with a first sync, which deletes nothing, use --afresh";
    Stop::Unfit(format!("what the marker `.ghostor` holds cannot be used: {problem}; {advice}"))
        .into()
}

impl From<DecodeError> for Error {
    fn from(error: DecodeError) -> Self {
        unusable(error)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => unusable(error),
            Some(_) => io::Error::other(format!("the marker `.ghostor`: {error}")).into(),
        }
    }
}
