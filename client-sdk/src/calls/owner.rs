//! What only an object's owner can do: SET_ACL and DELETE.

use std::collections::BTreeMap;

use ghostor_proto::wire::Transfer;
use ghostor_proto::{
    Access, Acl, CheckedHeader, CheckedManifest, Entry, Format, Header, Link, Manifest, ObjectKeys,
    Operation, Outcome, UserId,
};

use super::Call;
use super::send::Order;
use super::view::{Need, View};
use super::write::Content;
use crate::error::{Error, Result};
use crate::{Stamped, User};

impl User {
    /// Grants `member` access, or changes it. Returns the link for them to [`add`](User::add).
    ///
    /// This replaces the object's keys and leaves its content alone, so its cost does not depend on
    /// the size. If a writer has left content that nobody can open, it is replaced with none.
    pub async fn share(
        &self,
        name: &str,
        member: &UserId,
        access: Access,
    ) -> Result<Stamped<Link>> {
        let changed = self.set_access(name, member, Some(access)).await?;
        let link = Link { address: self.server().clone(), object: changed.stamp().object };
        Ok(Stamped::with_stamp(link, changed.stamp()))
    }

    /// Ends `member`'s access, and returns the access that they had, if any. They cannot read what
    /// is written from now on, but they may have kept what they could read before.
    pub async fn revoke(&self, name: &str, member: &UserId) -> Result<Stamped<Option<Access>>> {
        self.set_access(name, member, None).await
    }

    /// Who has access, besides the owner.
    pub async fn acl(&self, name: &str) -> Result<Stamped<BTreeMap<UserId, Access>>> {
        let mut call = Call::begin(self, name).await?;
        call.owner()?;
        let result = Box::pin(call.read(Transfer::None))
            .await
            .and_then(|read| Ok(Stamped::new(call.acl_in(&read.header)?, &read.entered.entry)));
        call.end(result).await
    }

    /// Deletes the content. This needs no token. Writing the name again makes an object that is
    /// shared with nobody.
    pub async fn delete(&self, name: &str) -> Result<Stamped<()>> {
        let mut call = Call::begin(self, name).await?;
        let result = Box::pin(call.delete()).await;
        call.end(result).await
    }

    async fn set_access(
        &self,
        name: &str,
        member: &UserId,
        access: Option<Access>,
    ) -> Result<Stamped<Option<Access>>> {
        if *member == self.id() {
            return Err(Error::InvalidInput(
                "that is your own id, and an owner always has access".into(),
            ));
        }
        let change = |acl: &mut Acl| match access {
            Some(access) => acl.insert(*member, access),
            None => acl.remove(member),
        };
        // Even if they have no access here, they may have some in a copy on another server.
        self.change_acl(name, access.is_none().then_some(*member), change).await
    }

    /// `change` may run more than once, each time on the ACL as it is then.
    pub(crate) async fn change_acl<T>(
        &self,
        name: &str,
        cut_off: Option<UserId>,
        change: impl Fn(&mut Acl) -> T,
    ) -> Result<Stamped<T>> {
        let mut call = Call::begin(self, name).await?;
        call.notes.cut_off.extend(cut_off);
        let result = Box::pin(call.change_acl(change)).await;
        call.end(result).await
    }
}

/// A view of an object that has content.
pub struct Live {
    pub view: View,
    header: CheckedHeader,
    manifest: CheckedManifest,
    keys: ObjectKeys,
}

impl Call {
    async fn change_acl<T>(&mut self, change: impl Fn(&mut Acl) -> T) -> Result<Stamped<T>> {
        loop {
            let live = self.open_live().await?;
            let before = self.acl_in(&live.header)?;
            let mut acl = before.clone();
            let result = change(&mut acl);
            self.note_cut_off(&before, &acl);
            if let Some(entry) = self.install(&live, &acl).await? {
                return Ok(Stamped::new(result, &entry));
            }
        }
    }

    /// So that a copy on another server cannot bring their access back.
    fn note_cut_off(&mut self, before: &Acl, after: &Acl) {
        let keeps_all =
            |member, had| after.get(member).is_some_and(|has| has == had || *has == Access::Write);
        let losers = before.iter().filter(|(member, had)| !keeps_all(*member, *had));
        self.notes.cut_off.extend(losers.map(|(member, _)| *member));
    }

    async fn install(&mut self, live: &Live, acl: &Acl) -> Result<Option<Entry>> {
        let order = self.acl_order(live, acl)?;
        self.send_as_owner(&live.view, order).await
    }

    pub(super) fn acl_order(&self, live: &Live, acl: &Acl) -> Result<Order> {
        let sealed = Header::seal(self.owner()?, Some(live.header.summary().id), acl);
        let (header, keys) = sealed.map_err(|problem| Error::InvalidInput(problem.to_string()))?;
        let (replaces, summary) = (live.manifest.digest(), header.claim().summary());
        let set_acl = |manifest, discards_content| Operation::SetAcl {
            replaces,
            header: summary,
            manifest,
            discards_content,
        };
        let order = match live.manifest.open(&live.keys.object) {
            Ok(secrets) => {
                let mut manifest = Manifest::seal(&keys.object, live.manifest.content(), secrets);
                manifest.folder = self.mark();
                let order = set_acl(manifest.digest(), false).into();
                Order { manifest: Some(manifest), ..order }
            }
            // Otherwise a writer could block its own revocation with a manifest that does not open.
            Err(_) => Content::empty()
                .marked(self.mark())
                .order(&keys, |manifest| set_acl(manifest, true)),
        };
        Ok(Order { header: Some(header), ..order })
    }

    async fn delete(&mut self) -> Result<Stamped<()>> {
        loop {
            let live = self.open_live().await?;
            // An ACL that does not open must not keep the object from being deleted.
            self.note_cut_off(&self.acl_in(&live.header).unwrap_or_default(), &Acl::new());
            let delete = Operation::Delete { removes: live.manifest.digest() };
            if let Some(entry) = self.send_as_owner(&live.view, delete.into()).await? {
                return Ok(Stamped::new((), &entry));
            }
        }
    }

    pub(super) async fn open_live(&mut self) -> Result<Live> {
        self.owner()?;
        loop {
            self.attempt().await?;
            let view = self.open(Need::Read).await?;
            let keys = self.keys(&view)?;
            if let (Some(header), Some(manifest)) = (view.header.clone(), view.manifest.clone()) {
                return Ok(Live { view, header, manifest, keys });
            }
            if self
                .confirm(&view, &keys)
                .await?
                .is_some_and(|entry| entry.outcome == Outcome::Deleted)
            {
                return Err(self.error(Error::NotFound));
            }
        }
    }

    /// Returns the entry if the change was applied.
    async fn send_as_owner(&mut self, view: &View, order: Order) -> Result<Option<Entry>> {
        let key = self.owner()?.signing.clone();
        let entry = self.send(view, &key, order).await?.map(|entered| entered.entry);
        Ok(entry.filter(|entry| entry.outcome == Outcome::Applied))
    }

    pub(super) fn acl_in(&self, header: &CheckedHeader) -> Result<Acl> {
        header.acl(self.owner()?).map_err(|problem| Error::Unreadable(problem.to_string()))
    }
}
