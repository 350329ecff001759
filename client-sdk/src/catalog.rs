//! The catalog on the server: a folder of its own, with one file that holds all of a user's names.

use std::convert::Infallible;
use std::sync::Arc;

use ghostor_folders::{self as tree, Condition, FolderPath};
use ghostor_proto::Format;

use crate::calls::{MAX_BYTES_IN_MEMORY, Session};
use crate::error::{Error, Result};
use crate::home::{Catalog, Shelf};
use crate::{User, daily};

const FILE: &str = "names";
const MAX_ATTEMPTS: u32 = 16;

/// What [`User::sync_catalog`] did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CatalogSynced {
    /// How many names this home has gained, lost, or given to something else.
    pub changed_here: u64,
    /// Whether the server's catalog lacked anything.
    pub was_written: bool,
}

/// How far a sync of the catalog may go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Read,
    /// It spends only tokens that it earns by work.
    Write,
    Pay,
}

impl User {
    /// Merges this home's names, folders and added links with those of the user's other devices,
    /// through a catalog on the server. Each name goes to its latest change. After that, the phrase
    /// alone brings them back. The first call makes the catalog, for one token.
    ///
    /// Right after another call, its timing can tell the server that the two are one user's. An
    /// [`Agent`](crate::Agent) and a watching sync do this at a random time each day.
    pub async fn sync_catalog(&self) -> Result<CatalogSynced> {
        self.merge_catalog(Reach::Pay).await
    }

    /// For a home that has just been made from a phrase, and is of use even if this fails.
    pub(crate) async fn recover_names(&self) {
        if let Err(error) = self.merge_catalog(Reach::Read).await {
            let advice = "`ghostor catalog sync` will fetch them";
            tracing::warn!("warning: the names could not be recovered: {error}; {advice}");
        }
    }

    async fn merge_catalog(&self, reach: Reach) -> Result<CatalogSynced> {
        let (user, mut changed_here) = (self.on(Shelf::Folders), 0);
        for _ in 0..MAX_ATTEMPTS {
            match Box::pin(user.merge_once(reach, &mut changed_here)).await {
                Err(Error::PathChanged(_)) => {}
                Err(Error::NotFound(_)) if user.make_catalog(reach).await? => {}
                Err(Error::NotFound(_)) => {
                    return Ok(CatalogSynced { changed_here, was_written: false });
                }
                merged => {
                    return merged.map(|was_written| CatalogSynced { changed_here, was_written });
                }
            }
        }
        Err(Error::Contended)
    }

    async fn merge_once(&self, reach: Reach, changed_here: &mut u64) -> Result<bool> {
        let session = Session::on_catalog(self, reach == Reach::Pay).await?;
        let tip = tree::Folder::new(Arc::new(session)).tip().await?;
        let path = FolderPath::parse(FILE)?;
        let file = tip.find(&path).await?;
        let theirs = match file.as_ref().and_then(tree::Node::content) {
            Some(content) => read(tip.read(&path, content)).await?,
            None => Catalog::default(),
        };
        let (merged, changed) = self.home.merge_catalog(theirs.clone()).await?;
        *changed_here += changed;
        if reach == Reach::Read || merged == theirs {
            return Ok(false);
        }
        let mut change = tree::Change::after(&tip);
        change.require(&path, file.map_or(Condition::Absent, |file| Condition::Is(file.id())));
        change.put(&path, &merged.encode()).await?;
        change.commit_thinning().await?;
        Ok(true)
    }

    /// Returns whether there is one now.
    async fn make_catalog(&self, reach: Reach) -> Result<bool> {
        if reach == Reach::Read {
            return Ok(false);
        }
        match self.create_catalog(reach == Reach::Pay).await {
            Err(Error::NoTokens) if reach == Reach::Write => Ok(false),
            Ok(_) | Err(Error::NameTaken(_)) => Ok(true),
            Err(error) => Err(error),
        }
    }
}

async fn read(mut reader: tree::Reader) -> Result<Catalog> {
    let damaged = |cause: String| Error::Unreadable(format!("the catalog: {cause}"));
    if reader.size() > MAX_BYTES_IN_MEMORY {
        return Err(damaged("it is over 1 GiB".into()));
    }
    let mut bytes = Vec::new();
    while let Some(piece) = reader.next().await? {
        bytes.extend_from_slice(&piece);
    }
    Catalog::decode(&bytes).map_err(|error| damaged(error.to_string()))
}

/// On a circuit of its own, whatever the user's other calls share.
pub async fn sync_without_paying(user: &User) -> Result<CatalogSynced> {
    user.with_linkability(Default::default()).merge_catalog(Reach::Write).await
}

/// `open` gives the user each time, so that the home need not stay open in between.
pub(crate) async fn keep_synced<F: Future<Output = Result<User>>>(
    open: impl Fn() -> F,
) -> Infallible {
    daily::at_random_times("sync the catalog", || async {
        sync_without_paying(&open().await?).await
    })
    .await
}
