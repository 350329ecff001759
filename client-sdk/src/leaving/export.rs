//! Every object as a plain file. A name is any text, so it is made into a path with care.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use ghostor_io::{blocking, files};
use ghostor_proto::Hash;

use crate::error::{Error, Result};
use crate::{GetOptions, User};

const LONGEST_FILE_NAME: usize = 255;

/// What became of one object.
#[derive(Debug)]
#[non_exhaustive]
pub struct Exported {
    /// Its name.
    pub name: String,
    /// Its file, or why there is none.
    pub file: Result<PathBuf>,
}

impl User {
    /// Writes each object that this home lists to a file under `folder`, and tells `report` of each.
    /// One that fails does not stop the rest.
    ///
    /// A `/` in a name makes a folder. What a path cannot hold is written with `%`, so that no two
    /// names share a file and none leads out of `folder`. A file that is there already is replaced,
    /// and a symbolic link is never followed.
    pub async fn export(
        &self,
        folder: impl AsRef<Path>,
        mut report: impl FnMut(Exported),
    ) -> Result<()> {
        files::create_dir(folder.as_ref())?;
        let mut doubts = self.settle_lost_answers().await?;
        let names: BTreeSet<String> =
            self.list("").await?.into_iter().map(|listed| listed.name).collect();
        let (folder, paths) = (folder.as_ref(), names.iter().map(|name| path_for(name, &names)));
        // All first, or an earlier export's file could be moved onto a new one.
        let (top, places) = (folder.to_owned(), Vec::from_iter(paths.clone()));
        blocking(move || places.iter().for_each(|inside| move_aside(top.clone(), inside))).await;
        for (name, inside) in names.iter().zip(paths) {
            doubts.remove(name);
            let file = self.export_one(name, folder.to_owned(), inside).await;
            report(Exported { name: name.clone(), file });
        }
        doubts.into_iter().for_each(|(name, cause)| report(Exported { name, file: Err(cause) }));
        Ok(())
    }

    /// Brings the list up to date with the changes that got no answer. Returns those still in doubt.
    async fn settle_lost_answers(&self) -> Result<BTreeMap<String, Error>> {
        let mut doubts = BTreeMap::new();
        for (name, sighting) in self.home.survey().await? {
            if sighting.unanswered.is_some()
                && let Err(cause) = self.standing(&name).await
            {
                doubts.insert(name, cause);
            }
        }
        Ok(doubts)
    }

    async fn export_one(&self, name: &str, folder: PathBuf, inside: PathBuf) -> Result<PathBuf> {
        let mut download = self.download(name, GetOptions::default()).await?;
        let path = blocking(move || make_way(folder, &inside)).await?;
        download.save(&path).await.map(|()| path)
    }
}

fn make_way(mut path: PathBuf, inside: &Path) -> io::Result<PathBuf> {
    for step in inside {
        files::create_dir(&path)?;
        path.push(step);
        if path.symlink_metadata().is_ok_and(|there| !there.is_dir() && !there.is_file()) {
            return Err(files::invalid(&path, "it is a link or a device, which is not followed"));
        }
    }
    // An earlier export made this folder, for names that are gone.
    let is_taken = path.is_dir() && std::fs::remove_dir(&path).is_err();
    match inside.file_name().map(beside_a_folder) {
        Some(name) if is_taken && !name.as_encoded_bytes().ends_with(b"%%") => {
            make_way(path.with_file_name(""), name.as_ref())
        }
        _ => Ok(path),
    }
}

/// Gives a file that stands where a folder is needed the name that it has beside that folder. If
/// that fails, so does the export into the folder, which says why.
fn move_aside(mut path: PathBuf, inside: &Path) {
    for step in inside.parent().into_iter().flatten() {
        path.push(step);
        match path.symlink_metadata() {
            Ok(there) if there.is_dir() => continue,
            Ok(there) if there.is_file() => {
                let _ = std::fs::rename(&path, path.with_file_name(beside_a_folder(step)));
            }
            _ => {}
        }
        return;
    }
}

fn beside_a_folder(step: &OsStr) -> OsString {
    OsString::from_iter([step, "%".as_ref()])
}

fn path_for(name: &str, all: &BTreeSet<String>) -> PathBuf {
    let (mut steps, as_folder) = (Vec::from_iter(name.split('/').map(escaped)), format!("{name}/"));
    let mut later = all.range::<str, _>((Bound::Included(&*as_folder), Bound::Unbounded));
    // `a` cannot be a file and the folder of `a/b` too.
    if let (Some(last), true) =
        (steps.last_mut(), later.next().is_some_and(|next| next.starts_with(&as_folder)))
    {
        last.push('%');
    }
    steps.into_iter().collect()
}

fn escaped(step: &str) -> String {
    let escape = |c: char| match c == '%' || c.is_ascii_control() || matches!(step, "." | "..") {
        true => format!("%{:02X}", c as u8),
        false => c.into(),
    };
    match step.chars().map(escape).collect::<String>() {
        text if text.is_empty() => "%_".into(),
        text if text.len() < LONGEST_FILE_NAME => text,
        text => format!(
            "{}%~{}",
            &text[..text.floor_char_boundary(180)],
            Hash::of("file-name", &[step.as_bytes()])
        ),
    }
}
