//! Puts a home that was filled for another server in this one's place. That takes several renames,
//! so it is noted first, and whoever next opens the home finishes it.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::files;
use ghostor_proto::ServerId;

use super::database::read_closed;
use super::lineage::{self, Survey};
use super::{DATABASE_FILE, DESCRIPTOR_FILE, KEY_FILE, RECOVERED_FILE, SETTINGS_FILE};
use crate::error::{Error, Result};

const NOTE_FILE: &str = "handing-over";
/// In a former home: the next one knows what was carried from it.
const LINEAGE_KEPT_FILE: &str = "lineage-kept";
const LOCK_FILE: &str = "use.lock";
/// What belongs to one server. Tor's state and the gateway's buckets stay where they are.
const SERVERS_OWN: [&str; 11] = [
    DESCRIPTOR_FILE,
    SETTINGS_FILE,
    DATABASE_FILE,
    "state.db-wal",
    "state.db-shm",
    RECOVERED_FILE,
    LINEAGE_KEPT_FILE,
    "proofs",
    "lists",
    "uploads",
    "verifier-status.json",
];

#[derive(BorshSerialize, BorshDeserialize)]
struct HandOver {
    /// The former home's name, under `former/`.
    former: String,
    to: ServerId,
    has_moved_out: bool,
}

ghostor_proto::formats!(HandOver = "hand-over");

pub fn successor_folder(home: &Path, server: ServerId) -> PathBuf {
    home.join("migrating").join(server.to_string())
}

/// Everyone who has the home open holds this, because SQLite's files must not move under them.
pub(super) fn share(home: &Path) -> io::Result<File> {
    let lock = files::open_private(&home.join(LOCK_FILE))?;
    loop {
        lock.lock_shared()?;
        if !is_under_way(home) {
            return Ok(lock);
        }
        lock.unlock().and_then(|()| lock.lock())?;
        finish(home)?;
        lock.unlock()?;
    }
}

pub(super) fn is_under_way(home: &Path) -> bool {
    home.join(NOTE_FILE).exists()
}

/// The former homes on `server` that a release which kept no lineage has left.
pub fn formers_without_lineage(home: &Path, server: ServerId) -> Vec<PathBuf> {
    let formers = former_names(server).map(|name| home.join("former").join(name));
    let formers = formers.take_while(|former| former.exists());
    formers.filter(|former| !former.join(LINEAGE_KEPT_FILE).exists()).collect()
}

/// Its key was written as it was left, after all else.
pub fn is_unused_since_leaving(former: &Path) -> bool {
    let written = |name: &str| former.join(name).metadata().and_then(|file| file.modified()).ok();
    written("state.db-wal").is_none() && written(DATABASE_FILE) <= written(KEY_FILE)
}

/// Changes nothing there.
pub fn survey_of(home: &Path) -> Result<Survey> {
    read_closed(&home.join(DATABASE_FILE), lineage::survey)
}

pub fn mark_lineage_as_kept(former: &Path) -> io::Result<()> {
    files::write(&former.join(LINEAGE_KEPT_FILE), b"")
}

/// A user may leave a server, come back and leave it again.
fn former_names(server: ServerId) -> impl Iterator<Item = String> {
    (1..)
        .map(move |count| if count == 1 { server.to_string() } else { format!("{server}-{count}") })
}

/// Returns where the former home is now, or `None` if it knows of more than has been `carried`.
pub fn hand_over(
    home: &Path,
    from: ServerId,
    to: ServerId,
    carried: &Survey,
) -> Result<Option<PathBuf>> {
    let lock_alone = |folder: &Path| {
        let lock = files::open_private(&folder.join(LOCK_FILE))?;
        match lock.try_lock() {
            Ok(()) => Ok(lock),
            Err(TryLockError::Error(error)) => Err(error.into()),
            Err(TryLockError::WouldBlock) => Err(Error::Home(
                "all is copied, but something else has the home open, perhaps the verifier; stop that, and run this again".into(),
            )),
        }
    };
    let _alone = (lock_alone(home)?, lock_alone(&successor_folder(home, to))?);
    if survey_of(home)? != *carried {
        return Ok(None);
    }
    let former = former_names(from).find(|name| !home.join("former").join(name).exists());
    let former = former.unwrap_or_default();
    mark_lineage_as_kept(home)?;
    let folder = home.join("former").join(&former);
    files::save(&home.join(NOTE_FILE), &HandOver { former, to, has_moved_out: false })?;
    Ok(finish(home).map(|()| Some(folder))?)
}

fn finish(home: &Path) -> io::Result<()> {
    let note = home.join(NOTE_FILE);
    let Some(hand_over) = files::load::<HandOver>(&note)? else { return Ok(()) };
    let (former, successor) =
        (home.join("former").join(&hand_over.former), successor_folder(home, hand_over.to));
    if !hand_over.has_moved_out {
        files::create_dir(&former)?;
        files::write(&former.join(KEY_FILE), &files::read_small(&home.join(KEY_FILE))?)?;
        move_over(home, &former)?;
        files::save(&note, &HandOver { has_moved_out: true, ..hand_over })?;
    }
    if successor.exists() {
        move_over(&successor, home)?;
        std::fs::remove_dir_all(&successor).map_err(files::at(&successor))?;
    }
    files::remove(&note).and_then(|()| files::sync_parent(&note))
}

fn move_over(from: &Path, to: &Path) -> io::Result<()> {
    for name in SERVERS_OWN.into_iter().filter(|name| from.join(name).exists()) {
        std::fs::rename(from.join(name), to.join(name)).map_err(files::at(&from.join(name)))?;
    }
    files::sync_parent(&to.join(KEY_FILE)).and(files::sync_parent(&from.join(KEY_FILE)))
}

#[cfg(test)]
mod tests {
    use ghostor_proto::Hash;

    use super::*;

    #[test]
    fn a_hand_over_that_broke_off_at_any_rename_is_finished_at_the_next_opening() {
        for renamed in 0..=2 * SERVERS_OWN.len() {
            let (folder, to) = (tempfile::tempdir().unwrap(), ServerId::from(Hash::ZERO));
            let (home, former) = (folder.path(), folder.path().join("former/old"));
            let successor = successor_folder(home, to);
            for (place, text) in [(home, "old"), (&successor, "new"), (&former, "")] {
                files::create_dir(place).unwrap();
                let names = SERVERS_OWN.iter().chain([&KEY_FILE]).filter(|_| !text.is_empty());
                names.for_each(|name| std::fs::write(place.join(name), text).unwrap());
            }
            let has_moved_out = renamed > SERVERS_OWN.len();
            files::save(
                &home.join(NOTE_FILE),
                &HandOver { former: "old".into(), to, has_moved_out },
            )
            .unwrap();
            let out = SERVERS_OWN.map(|name| (home.join(name), former.join(name)));
            let steps = out
                .into_iter()
                .chain(SERVERS_OWN.map(|name| (successor.join(name), home.join(name))));
            steps.take(renamed).for_each(|(from, to)| std::fs::rename(from, to).unwrap());

            share(home).unwrap();
            for name in SERVERS_OWN {
                let texts =
                    [home, &former].map(|place| std::fs::read_to_string(place.join(name)).unwrap());
                assert_eq!(texts, ["new", "old"], "{name} after {renamed}");
            }
            assert!(!successor.exists() && !is_under_way(home));
        }
    }
}
