//! Every object as a plain file. A name is any text, so it is made into a path with care.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use ghostor_io::{blocking, files};
use ghostor_proto::Hash;

use crate::error::{Error, Result};
use crate::home::Shelf;
use crate::{GetOptions, Listing, User};

const LONGEST_FILE_NAME: usize = 255;

/// What became of one object or folder.
#[derive(Debug)]
#[non_exhaustive]
pub struct Exported {
    /// Its name.
    pub name: String,
    /// Its file or directory, or why that is missing or incomplete.
    pub file: Result<PathBuf>,
    /// Whether it is a folder.
    pub is_folder: bool,
}

impl User {
    /// Writes each object that this home lists to a file under `folder`, and tells `report` of each.
    /// One that fails does not stop the rest.
    ///
    /// A `/` in a name makes a folder. What a path cannot hold is written with `%`, so that no two
    /// names share a file and none leads out of `folder`. A file that is there already is replaced,
    /// and a symbolic link is never followed.
    ///
    /// Each of the home's [folders](User::folders) becomes a directory of its name, with `%folder`
    /// added if an object is in the way.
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
        let tops: BTreeSet<OsString> =
            paths.clone().filter_map(|path| Some(path.iter().next()?.to_owned())).collect();
        for (name, inside) in names.iter().zip(paths) {
            doubts.remove(&(Shelf::Objects, name.clone()));
            let file = self.export_one(name, folder.to_owned(), inside).await;
            report(Exported { name: name.clone(), file, is_folder: false });
        }
        for Listing { name, .. } in self.folders().list().await? {
            doubts.remove(&(Shelf::Folders, name.clone()));
            let file = self.export_folder(&name, directory_for(&name, folder, &tops)).await;
            report(Exported { name, file, is_folder: true });
        }
        for ((shelf, name), cause) in doubts {
            report(Exported { name, file: Err(cause), is_folder: shelf == Shelf::Folders });
        }
        Ok(())
    }

    /// Brings the list up to date with the changes that got no answer. Returns those still in doubt.
    async fn settle_lost_answers(&self) -> Result<BTreeMap<(Shelf, String), Error>> {
        let mut doubts = BTreeMap::new();
        for ((shelf, name), sighting) in self.home.survey().await? {
            if sighting.unanswered.is_some()
                && let Err(cause) = self.on(shelf).standing(&name).await
            {
                doubts.insert((shelf, name), cause);
            }
        }
        Ok(doubts)
    }

    async fn export_one(&self, name: &str, folder: PathBuf, inside: PathBuf) -> Result<PathBuf> {
        let mut download = self.download(name, GetOptions::default()).await?;
        let path = blocking(move || make_way(folder, &inside)).await?;
        download.save(&path).await.map(|()| path)
    }

    async fn export_folder(&self, name: &str, path: PathBuf) -> Result<PathBuf> {
        if path.symlink_metadata().is_ok_and(|there| !there.is_dir()) {
            return Err(files::invalid(&path, "something else than a directory is there").into());
        }
        files::create_dir(&path)?;
        let saved = self.folders().open(name)?.view().await?.save("", &path).await?;
        saved.require_all().map(|_| path)
    }
}

/// `tops` are the first steps of the objects' paths. No name is escaped to end in `%folder`.
fn directory_for(name: &str, within: &Path, tops: &BTreeSet<OsString>) -> PathBuf {
    let step = escaped(name);
    let path = within.join(&step);
    let is_taken = path.symlink_metadata().is_ok_and(|there| !there.is_dir());
    match is_taken || tops.contains(OsStr::new(&step)) {
        true => within.join(shortened(step + "%folder", name)),
        false => path,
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
    let escape =
        |c: char| match "%/".contains(c) || c.is_ascii_control() || matches!(step, "." | "..") {
            true => format!("%{:02X}", c as u8),
            false => c.into(),
        };
    shortened(step.chars().map(escape).collect(), step)
}

fn shortened(escaped: String, step: &str) -> String {
    match escaped {
        text if text.is_empty() => "%_".into(),
        text if text.len() < LONGEST_FILE_NAME => text,
        text => format!(
            "{}%~{}",
            &text[..text.floor_char_boundary(180)],
            Hash::of("file-name", &[step.as_bytes()])
        ),
    }
}
