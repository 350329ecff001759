//! A folder takes many commits to copy. Each state that one leaves on the new server is noted
//! first, so a copy that broke off is known for this home's own, and another device's work is not.
//!
//! The copy is shared with nobody until it is whole: a member who has been revoked on the old server
//! must not get what was written after that.

use std::sync::Arc;

use futures_util::FutureExt;
use ghostor_folders::{Copied, Folder, Progress};
use ghostor_proto::{Acl, Entry};

use super::{Carrier, Pair, Setback, Step, broken_stream, is_about_the_object};
use crate::PutOptions;
use crate::calls::{Overwrite, Replacement, Session, Standing, Witness, require_folders};
use crate::error::Error;
use crate::home::{Lineage, Mark, Relation, Shelf, Tie};

impl Carrier<'_> {
    /// What is `there` is nothing, or an earlier state of the folder.
    pub(super) async fn copy_folder(&self, there: Standing) -> Step<Pair> {
        self.make_private(&there).await?;
        // The tree is read last, or a member who keeps writing would leave it behind every time.
        let mut here = self.old.standing(self.name).await.map_err(Setback::Source)?;
        let (copied, read) = self.copy_tree().await?;
        // Under one header, the ACL is that of the tree's moment.
        if here.header != Some(read.state.header.id) {
            return Err(Setback::Overtaken);
        }
        let mut there = self.new.standing(self.name).await?;
        if self.old.home.lineage(Shelf::Folders, self.name).await?.relation_to(there.mark).is_none()
        {
            return Err(Setback::Overtaken);
        }
        let is_stale = self.is_stale().await?;
        match copied {
            Copied::Diverged if is_stale => {
                return Ok(Pair { here, there, has_same_content: false, is_damaged: false });
            }
            // The folder has been made anew since, or the copy is past mending.
            Copied::Diverged => {
                let nothing = None::<Replacement<&[u8]>>;
                let deletion = self.new.prepare_overwrite(self.name, there.mark, nothing).await?;
                self.change(deletion, there.mark).await?;
                return Err(Setback::Overtaken);
            }
            Copied::Done { .. } | Copied::UpToDate => {}
        }
        if !here.has_content {
            return Err(Setback::Overtaken);
        }
        here.mark = Some(Mark::after(&read));
        if !is_stale && !here.members.is_empty() {
            let sharing = self.new.prepare_acl(self.name, there.mark, &here.members).await?;
            there.mark = Some(self.change(sharing, there.mark).await?);
            there.members = here.members.clone();
        }
        let is_damaged = matches!(copied, Copied::Done { damaged_segments: 1.. });
        Ok(Pair { here, there, has_same_content: true, is_damaged })
    }

    /// Leaves a folder on the new server that has no members.
    async fn make_private(&self, there: &Standing) -> Step<()> {
        let prepared = if !there.has_content {
            require_folders(&mut self.new.home.line()).await?;
            let (root, options, members) =
                (Folder::first_root(), PutOptions::default(), Acl::new());
            let empty = Replacement { content: &root[..], options, members };
            self.new.prepare_overwrite(self.name, there.mark, Some(empty)).await?
        } else if !there.members.is_empty() {
            self.new.prepare_acl(self.name, there.mark, &Acl::new()).await?
        } else {
            return Ok(());
        };
        self.change(prepared, there.mark).await.map(drop)
    }

    /// A copy that another device began is nobody's work, and must not stand in the folder's place.
    pub(super) async fn take_up_unfinished(&self, there: &Standing) -> Step<bool> {
        let from = Folder::new(Arc::new(Session::on_own(self.old, self.name, None).await?));
        let to = Folder::new(Arc::new(Session::on_own(self.new, self.name, None).await?));
        let is_unfinished = match from.has_unfinished_copy_on(&to).await.map_err(Error::from) {
            Err(error) if is_about_the_object(&error) => false,
            answer => answer?,
        };
        if let (true, Some(mark)) = (is_unfinished, there.mark) {
            self.tie(mark, Relation::Earlier, None).await?;
        }
        Ok(is_unfinished)
    }

    /// Returns the entry that read the tree on the old server.
    async fn copy_tree(&self) -> Step<(Copied, Entry)> {
        let source = Arc::new(Session::on_own(self.old, self.name, None).await?);
        let target = Arc::new(Session::on_own(self.new, self.name, Some(self.witness())).await?);
        let (from, to) = (Folder::new(source.clone()), Folder::new(target.clone()));
        match from.copy_to(&to, Progress::default()).await.map_err(Error::from) {
            Ok(copied) => Ok((copied, source.last_entry().ok_or(Setback::Overtaken)?)),
            Err(Error::Contended | Error::NotFound(_)) => Err(Setback::Overtaken),
            Err(error) if target.has_failed() => Err(Setback::Other(error)),
            Err(error) => Err(broken_stream(error)),
        }
    }

    fn witness(&self) -> Witness {
        let (home, name, server) =
            (self.old.home.clone(), self.name.to_owned(), self.new.server().server);
        Box::new(move |before, after| {
            let (home, name) = (home.clone(), name.clone());
            let note = async move {
                let lineage = home.lineage(Shelf::Folders, &name).await?;
                lineage.relation_to(Some(before)).ok_or(Error::Contended)?;
                let tie = Tie { server, there: after, relation: Relation::Earlier };
                let edit = move |lineage: &mut Lineage| lineage.tie(tie, Some(before));
                home.edit_lineage(Shelf::Folders, &name, edit).await
            };
            note.boxed()
        })
    }

    /// Returns the state that the change leaves.
    async fn change(&self, prepared: Option<Overwrite>, before: Option<Mark>) -> Step<Mark> {
        let change = prepared.ok_or(Setback::Overtaken)?;
        let after = change.leaves();
        self.tie(after, Relation::Earlier, before).await?;
        change.send().await?.map(|_| after).ok_or(Setback::Overtaken)
    }
}
