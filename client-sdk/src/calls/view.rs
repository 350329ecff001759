//! The first round trip: what the server says that the object is like.

use ghostor_proto::crypto::{Signed, SigningKey};
use ghostor_proto::segment::Usage;
use ghostor_proto::wire::{Credit, Open};
use ghostor_proto::{
    CheckedHeader, CheckedManifest, Epoch, HeaderError, Installed, ObjectKeys, Opened, Version,
};

use super::Call;
use super::continuity::break_in_headers;
use crate::error::{Error, Result};
use crate::home::Evidence;

/// Genuine, but perhaps out of date: results about an existing object come from receipts.
pub struct View {
    pub statement: Signed<Opened>,
    pub header: Option<CheckedHeader>,
    pub manifest: Option<CheckedManifest>,
    /// The content's version, if there is content.
    pub version: Option<Version>,
    pub credit: Credit,
    /// What its segments take, if it is a folder.
    pub usage: Option<Usage>,
    /// `Ok(None)` if there is no header, or no slot for this user.
    keys: std::result::Result<Option<ObjectKeys>, HeaderError>,
}

/// What a call needs of a view to go on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Read,
    Write,
    WriteOrCreate,
}

impl View {
    fn meets(&self, need: Need) -> bool {
        match &self.keys {
            Ok(Some(keys)) => need == Need::Read || keys.write.is_some(),
            _ => need == Need::WriteOrCreate && self.header.is_none(),
        }
    }
}

impl Call {
    /// A call that ends at its view gets no receipt, and "no such object" or an old header would
    /// verify if the server named an epoch in which it was true. So the ledger must not have it.
    pub(super) async fn open(&mut self, need: Need) -> Result<View> {
        let view = self.open_once().await?;
        if view.meets(need) {
            return Ok(view);
        }
        let latest = self.last_ended_epoch().await.map_err(|cause| {
            let name = &self.name;
            Error::Ledger(format!(
                "the server says that `{name}` is absent or closed to you, which cannot be \
                 confirmed: {cause}"
            ))
        })?;
        if view.statement.claim().epoch > latest {
            return Ok(view);
        }
        // It may have ended just now, so the server gets to answer once more.
        self.known.open_epoch = self.known.open_epoch.max(latest.next());
        self.open_once().await
    }

    async fn last_ended_epoch(&self) -> Result<Epoch> {
        let (ledger, server) = (self.user.home.ledger()?, self.user.home.server());
        let last_final = ledger.latest_final(server.id()).await.map_err(Error::ledger)?;
        // Final or not, a checkpoint that the server has signed shows that its epoch is over.
        let newest = match server.descriptor().ledger.is_chain() {
            true => ledger.newest(server.id()).await.map_err(Error::ledger)?,
            false => None,
        };
        let last_signed = newest.and_then(|signed| Some(server.check(&signed).ok()?.epoch));
        Ok(last_final.max(last_signed).unwrap_or_default())
    }

    async fn open_once(&mut self) -> Result<View> {
        // A first `open` has no challenge to work on, so a later one brings none either.
        self.line.challenge = None;
        let reply = self.line.call(&Open { object: self.object }).await?;
        self.line.challenge = Some(reply.challenge);

        let server = self.user.home.server();
        let opened = server.check(&reply.statement).ok().filter(|o| o.object == self.object);
        let opened =
            *opened.ok_or(Error::bad_reply("its statement is not signed for this object"))?;
        let header =
            reply.header.map(|header| CheckedHeader::new(&header, server.id(), self.object));
        let header = header.transpose().map_err(Error::bad_reply)?;
        if header.as_ref().map(|header| header.summary().id) != opened.header {
            return Err(Error::bad_reply("the header is not the one that its statement names"));
        }
        let manifest = reply.manifest.map(|installed| checked(installed, header.as_ref()));
        let manifest = manifest.transpose()?;
        let version = manifest.as_ref().map(|_| reply.version.unwrap_or_default());

        let keys =
            header.as_ref().map_or(Ok(None), |header| header.unlock(&self.user.keys.exchange));
        let view = View {
            statement: reply.statement,
            header,
            manifest,
            version,
            credit: reply.credit,
            usage: reply.segments,
            keys,
        };
        if let Some(how) = self.contradiction_in(&opened) {
            self.contradicted(how, Evidence::Opened(view.statement.clone()));
            self.keep(&view);
        }
        self.known.open_epoch = self.known.open_epoch.max(opened.epoch);
        self.require_kind(&view).map(|()| view)
    }

    /// A link does not say whether it leads to a folder. An owner knows, and must not be kept from
    /// revoking by whatever a writer has left.
    fn require_kind(&mut self, view: &View) -> Result<()> {
        let is_folder = view.manifest.as_ref().map(CheckedManifest::is_folders);
        let (kind, command) = match (is_folder, self.mark()) {
            _ if self.owner.is_some() => return Ok(()),
            (Some(true), None) => ("a folder", "folder add"),
            (Some(false), Some(_)) => ("an object, and no folder", "add"),
            _ => return Ok(()),
        };
        self.keep(view);
        let name = &self.name;
        Err(Error::InvalidInput(format!(
            "`{name}` is {kind}; give its link to `ghostor {command}`"
        )))
    }

    fn contradiction_in(&self, opened: &Opened) -> Option<String> {
        let (epoch, reached) = (opened.epoch, self.known.open_epoch);
        let known = self.known.last.as_ref().map(|entry| entry.state.header.id);
        if epoch < reached {
            return Some(format!(
                "it spoke for epoch {epoch} after it had reached epoch {reached}"
            ));
        }
        break_in_headers(known, opened.header)
    }

    /// Journals the view's statement, for when the call acts on it with no receipt to follow.
    pub(super) fn keep(&mut self, view: &View) {
        let evidence = Evidence::Opened(view.statement.clone());
        if !self.notes.evidence.contains(&evidence) {
            self.notes.evidence.push(evidence);
        }
    }

    /// The user's keys. Without any, the call ends at this view.
    pub(super) fn keys(&mut self, view: &View) -> Result<ObjectKeys> {
        let found = match view.keys.clone() {
            Ok(Some(keys)) => Ok(keys),
            Ok(None) if view.header.is_none() => Err(self.error(Error::NotFound)),
            Ok(None) => Err(self.error(Error::NoAccess)),
            Err(problem) => Err(Error::Unreadable(problem.to_string())),
        };
        found.inspect_err(|_| self.keep(view))
    }

    pub(super) fn write_key(&mut self, view: &View, keys: &ObjectKeys) -> Result<SigningKey> {
        let key = keys.write.clone().ok_or_else(|| self.error(Error::ReadOnly));
        key.inspect_err(|_| self.keep(view))
    }
}

pub fn checked(installed: Installed, header: Option<&CheckedHeader>) -> Result<CheckedManifest> {
    let header = header.ok_or(Error::bad_reply("a manifest came without a header"))?;
    CheckedManifest::new(installed, header).map_err(Error::bad_reply)
}
