//! Every object as a plain file. A name is any text, so it is made into a path with care.

use std::collections::BTreeSet;
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use ghostor_io::{blocking, files};
use ghostor_proto::Hash;

use crate::error::Result;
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
        let names: BTreeSet<String> =
            self.list("").await?.into_iter().map(|listed| listed.name).collect();
        for name in &names {
            let file =
                self.export_one(name, folder.as_ref().to_owned(), path_for(name, &names)).await;
            report(Exported { name: name.clone(), file });
        }
        Ok(())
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
    Ok(path)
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
