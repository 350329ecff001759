//! One call on one object: `open`, then signed requests, each answer checked and journaled.
//!
//! What the home knows never changes what a call sends. If an answer contradicts it, the call goes
//! on as anyone else's would, and fails at its end.
//!
//! A call's future has some 20 KB of state, so it is boxed to keep that off the caller's stack.

mod chunks;
mod continuity;
mod courier;
mod destination;
mod download;
mod get;
mod lines;
mod owner;
mod read;
mod root;
mod segments;
mod send;
mod session;
mod source;
mod spool;
mod staging;
mod standing;
mod steady_file;
mod tokens;
mod view;
mod whole;
mod window;
mod write;

use std::time::Duration;

use ghostor_proto::{FolderMark, Name, ObjectId, OwnerKeys};

pub(crate) use destination::Destination;
pub use download::Download;
pub(crate) use get::MAX_BYTES_IN_MEMORY;
pub(crate) use root::{Witness, require_folders};
pub(crate) use session::Session;
pub(crate) use standing::Standing;
pub(crate) use whole::{Overwrite, Replacement};

use crate::User;
use crate::error::{Error, Result};
use crate::home::{Evidence, Knowledge, Notes, Shelf};
use crate::transport::Line;

/// How often a call starts over after a conflict or a refusal.
const MAX_ATTEMPTS: u32 = 64;

struct Call {
    user: User,
    name: Name,
    object: ObjectId,
    /// Set if the user owns the object.
    owner: Option<OwnerKeys>,
    /// False for the catalog, whose name is only for messages.
    is_listed: bool,
    line: Line,
    known: Knowledge,
    notes: Notes,
    contradiction: Option<String>,
    attempts: u32,
    purse: tokens::Purse,
}

impl Call {
    async fn begin(user: &User, name: &str) -> Result<Self> {
        Self::on(user, name, true).await
    }

    /// On the user's own object, even if the name has since been given to a shared one.
    async fn on_own(user: &User, name: &str) -> Result<Self> {
        Self::on(user, name, false).await
    }

    async fn on(user: &User, name: &str, may_be_shared: bool) -> Result<Self> {
        let name: Name = name.parse()?;
        let owner = user.owner_keys(&name);
        Self::with_keys(user, name, owner, may_be_shared).await
    }

    async fn on_catalog(user: &User, may_pay: bool) -> Result<Self> {
        let owner = user.keys.seed.catalog_keys(user.server().server);
        let call = Self::with_keys(user, "the catalog".parse()?, owner, false).await?;
        let purse = if may_pay { tokens::Purse::default() } else { tokens::Purse::frugal() };
        Ok(Self { is_listed: false, purse, ..call })
    }

    async fn with_keys(
        user: &User,
        name: Name,
        owner: OwnerKeys,
        may_be_shared: bool,
    ) -> Result<Self> {
        let alias = may_be_shared.then(|| name.clone());
        let known = user.home.knowledge(user.shelf, alias, owner.object()).await?;
        if known.has_proof {
            user.require_unproven().await?;
        }
        let object = known.shared.unwrap_or(owner.object());
        let owner = known.shared.is_none().then_some(owner);
        Ok(Self {
            known,
            line: user.home.labelled_line(user.linkability.label(&user.home, object).await?),
            user: user.clone(),
            notes: Notes::default(),
            contradiction: None,
            attempts: 0,
            purse: tokens::Purse::default(),
            name,
            object,
            owner,
            is_listed: true,
        })
    }

    /// For a call that lasts: the home may since have seen a revocation, or got a proof.
    async fn catch_up_with_home(&mut self) -> Result<()> {
        let now = self.user.home.knowledge(self.user.shelf, None, self.object).await?;
        if now.has_proof {
            self.user.require_unproven().await?;
        }
        let seq = |known: &Knowledge| known.last.as_ref().map(|entry| entry.seq);
        if seq(&now) > seq(&self.known) {
            self.known.last = now.last;
        }
        self.known.open_epoch = self.known.open_epoch.max(now.open_epoch);
        Ok(())
    }

    /// Every call ends here, so that no evidence is dropped and no contradiction passes.
    async fn end<T>(&mut self, result: Result<T>) -> Result<T> {
        // After a failure they stay bound to the object, for the next try.
        if matches!(result, Ok(_) | Err(Error::ConditionFailed { .. })) {
            self.spend_leftovers().await;
        }
        self.save_notes().await?;
        match result {
            Err(Error::BadReply(_)) => result,
            _ => self.failure().map_or(result, Err),
        }
    }

    fn failure(&self) -> Option<Error> {
        self.contradiction
            .clone()
            .filter(|_| !self.user.home.is_salvaging())
            .map(Error::Contradiction)
    }

    /// Counts an attempt, and from the third on pauses a little so that rivals fall out of step.
    async fn attempt(&mut self) -> Result<()> {
        self.attempts += 1;
        match self.attempts {
            ..=2 => {}
            attempts if attempts > MAX_ATTEMPTS => return Err(Error::Contended),
            attempts => {
                let longest = Duration::from_millis(attempts.into());
                tokio::time::sleep(longest.mul_f64(rand::random())).await;
            }
        }
        Ok(())
    }

    fn contradicted(&mut self, how: String, evidence: Evidence) {
        if self.contradiction.is_none() {
            self.notes.contradiction = Some((how.clone(), evidence));
            self.contradiction = Some(how);
        }
    }

    async fn save_notes(&mut self) -> Result<()> {
        let is_named = self.owner.is_some() && self.is_listed;
        let owned_name = is_named.then(|| (self.user.shelf, self.name.clone()));
        let is_doubted = self.notes.is_doubted || self.contradiction.is_some();
        let notes = Notes { is_doubted, ..std::mem::take(&mut self.notes) };
        self.user.home.note(self.object, owned_name, notes).await
    }

    fn owner(&self) -> Result<&OwnerKeys> {
        self.owner.as_ref().ok_or_else(|| self.error(Error::NotOwner))
    }

    /// For a manifest that changes no segments.
    fn mark(&self) -> Option<FolderMark> {
        (self.user.shelf == Shelf::Folders).then(FolderMark::default)
    }

    fn error(&self, about: fn(String) -> Error) -> Error {
        about(self.name.as_str().into())
    }
}

impl User {
    pub(crate) async fn object_named(&self, name: &Name) -> Result<ObjectId> {
        Ok(Call::begin(self, name.as_str()).await?.object)
    }

    pub(crate) async fn require_unproven(&self) -> Result<()> {
        match self.home.first_proof().await? {
            Some(proof) if !self.home.is_salvaging() => Err(Error::ServerMisbehaved { proof }),
            _ => Ok(()),
        }
    }
}
