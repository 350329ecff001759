//! Keeping a directory and a folder the same.

mod watch;

use std::collections::BTreeSet;
use std::path::Path;

use ghostor_folders::{self as tree, FolderPath};
use ghostor_proto::{Access, ObjectId, Version};
use ghostor_sync::{Focus, Options, Pairing, Replica, Report, Scope};

use super::handle::Folder;
use super::operation::explain;
use crate::Stamped;
use crate::error::{Error, Result};

const FORKED: &str = "the folder's root did not grow from the one that this directory was last synced \
    with, so no file was changed. The server has rolled it back or forked it, unless a writer has \
    forged its past";

/// How to sync.
#[derive(Clone, Copy, Debug, Default)]
pub struct SyncOptions(Options);

impl SyncOptions {
    /// Only reports what a round would do.
    pub fn dry_run(self, is_dry: bool) -> Self {
        Self(Options { is_dry, ..self.0 })
    }

    /// Goes on even if more than half of 20 or more files have gone from the directory.
    pub fn allow_mass_delete(self, allows_mass_delete: bool) -> Self {
        Self(Options { allows_mass_delete, ..self.0 })
    }

    /// Forgets what the directory and the folder have agreed on, and begins with a first sync. That
    /// makes their union, and deletes nothing.
    pub fn afresh(self, is_afresh: bool) -> Self {
        Self(Options { is_afresh, ..self.0 })
    }
}

impl Folder {
    /// Brings a directory and this folder in step, both ways. The directory is made if it has never
    /// been synced. What both have changed is kept in both versions, and whatever is replaced or
    /// removed is in a snapshot.
    ///
    /// One path that fails does not stop the others, so look at the report's `left_out`.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let place = tempfile::tempdir()?;
    /// # let server = ghostor_server::Server::start(place.path(), "listen = '127.0.0.1:0'".parse::<toml::Table>()?.try_into()?).await?;
    /// # let alice = ghostor_sdk::User::init(place.path().join("alice"), server.address()).await?;
    /// # let directory = place.path().join("notes");
    /// let notes = alice.folders().create("notes").await?;
    /// notes.put("todo.txt", "Call back.").await?;
    /// let report = notes.sync(&directory, Default::default()).await?;
    /// assert!(report.left_out.is_empty() && directory.join("todo.txt").exists());
    /// # Ok(server.stop().await) }
    /// ```
    pub async fn sync(
        &self,
        directory: impl AsRef<Path>,
        options: SyncOptions,
    ) -> Result<Stamped<Report>> {
        let folder = self.keeping_a_circuit();
        let (pairing, object) = folder.pair(directory.as_ref()).await?;
        let replica = folder.open_replica(&pairing, options.0).await?;
        let focus = replica.scan(Scope::everything()).await.map_err(explain)?;
        Ok(folder.round(object, replica, focus, BTreeSet::new()).await?.report)
    }

    async fn pair(&self, directory: &Path) -> Result<(Pairing, ObjectId)> {
        let object = self.user.object_named(&self.name).await?;
        Ok((
            Pairing::new(self.user.folder(), directory, self.user.server().server, object)?,
            object,
        ))
    }

    async fn open_replica(&self, pairing: &Pairing, options: Options) -> Result<Replica> {
        // A mistyped name must leave no directory behind, and must not cost one its base.
        if options.is_afresh || !pairing.is_marked() {
            Box::pin(self.begin().await?.tree.tip()).await.map_err(explain)?;
        }
        pairing.open(options).await.map_err(explain)
    }

    /// The root is read only now that the directory is locked. An earlier one could be older than
    /// another sync's, and pass for a rollback.
    async fn round(
        &self,
        object: ObjectId,
        replica: Replica,
        focus: Focus,
        postponed: BTreeSet<FolderPath>,
    ) -> Result<Round> {
        let operation = self.begin().await?;
        let tip = Box::pin(operation.tree.tip()).await.map_err(explain)?;
        if operation.stamped(Ok(()))?.stamp().object != object {
            let name = self.name();
            return Err(Error::InvalidInput(format!("`{name}` has become another folder's name")));
        }
        let may_write = operation.access() == Access::Write;
        match Box::pin(replica.round((tip, may_write), focus, postponed, operation.progress()))
            .await
        {
            Ok((report, tip)) => {
                let version = Version(tip.version().0);
                Ok(Round { report: operation.stamped(Ok(report))?, version, may_write })
            }
            Err(ghostor_sync::Error::Folder(tree::Error::Forked)) => {
                Err(self.raise_alarm(object, FORKED).await)
            }
            Err(other) => Err(explain(other)),
        }
    }
}

struct Round {
    report: Stamped<Report>,
    version: Version,
    may_write: bool,
}
