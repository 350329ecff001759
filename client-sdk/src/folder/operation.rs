//! The tree of a folder, over the connections of one operation.

use std::sync::Arc;

use ghostor_folders::{self as tree, FolderPath};
use ghostor_proto::{Access, Name};

use super::results::Progress;
use crate::calls::Session;
use crate::error::{Error, Result};
use crate::{Stamp, Stamped, User};

pub type Watcher = Option<Arc<dyn Fn(Progress) + Send + Sync>>;

#[derive(Clone)]
pub struct Operation {
    pub tree: tree::Folder,
    session: Arc<Session>,
    watcher: Watcher,
}

impl Operation {
    pub async fn begin(user: &User, name: &Name, watcher: Watcher) -> Result<Self> {
        let session = Arc::new(Session::begin(user, name.as_str()).await?);
        Ok(Self { tree: tree::Folder::new(session.clone()), session, watcher })
    }

    /// With the stamp of the last root that was read or written.
    pub fn stamped<T>(&self, result: std::result::Result<T, tree::Error>) -> Result<Stamped<T>> {
        let value = result.map_err(explain)?;
        let entry = self.session.last_entry().ok_or(Error::Contended)?;
        Ok(Stamped::with_stamp(value, Stamp::new(entry.object(), entry.epoch)))
    }

    pub fn access(&self) -> Access {
        self.session.access()
    }

    pub fn report(&self, progress: Progress) {
        self.watcher.iter().for_each(|watcher| watcher(progress));
    }

    pub fn progress(&self) -> tree::Progress {
        let Some(watcher) = self.watcher.clone() else { return tree::Progress::default() };
        tree::Progress::new(move |tree::Done { files, bytes, total_bytes }| {
            watcher(Progress { files, bytes, total_bytes })
        })
    }
}

pub fn parse(path: impl AsRef<[u8]>) -> Result<FolderPath> {
    Ok(FolderPath::parse(path)?)
}

/// The calls underneath know only of objects.
pub fn explain(error: impl Into<Error>) -> Error {
    match error.into() {
        Error::NotFound(name) => Error::FolderNotFound(name),
        other => other,
    }
}
