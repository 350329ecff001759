//! An owned object as one piece, for moving it: its ACL and content are read at one moment, and
//! replaced in one step that fails if anything has changed since.

use ghostor_proto::wire::Transfer;
use ghostor_proto::{Acl, Format, Hash, Header, HeaderId, Operation, Outcome, Version};
use tokio::io::AsyncRead;

use super::send::Order;
use super::source::{Input, Source};
use super::view::{Need, View};
use super::write::Content;
use super::{Call, Download, Standing};
use crate::error::{Error, Result};
use crate::home::Mark;
use crate::{GetOptions, PutOptions, User};

impl User {
    /// The content, and how the object stood when it was read.
    pub(crate) async fn download_whole(&self, name: &str) -> Result<(Download, Standing)> {
        let call = Call::on_own(self, name).await?;
        let download = Box::pin(Download::start(call, GetOptions::default())).await?;
        let standing = download.standing()?;
        Ok((download, standing))
    }

    /// Uploads what is to replace the object, or with `None` prepares to delete it. Returns `None`
    /// if the object is not at `expected`.
    pub(crate) async fn prepare_overwrite(
        &self,
        name: &str,
        expected: Option<Mark>,
        with: Option<Replacement<impl AsyncRead + Send + Unpin>>,
    ) -> Result<Option<Overwrite>> {
        let mut call = Call::on_own(self, name).await?;
        match Box::pin(call.draft(expected, with)).await {
            Ok(Some(draft)) => call.save_notes().await.map(|()| Some(Overwrite { call, draft })),
            other => call.end(other.map(|_| None)).await,
        }
    }

    /// Like [`Self::prepare_overwrite`], for the ACL alone.
    pub(crate) async fn prepare_acl(
        &self,
        name: &str,
        expected: Option<Mark>,
        members: &Acl,
    ) -> Result<Option<Overwrite>> {
        let mut call = Call::on_own(self, name).await?;
        match Box::pin(call.draft_acl(expected, members)).await {
            Ok(Some(draft)) => call.save_notes().await.map(|()| Some(Overwrite { call, draft })),
            Err(Error::NotFound(_)) => call.end(Ok(None)).await,
            other => call.end(other.map(|_| None)).await,
        }
    }
}

pub struct Replacement<R> {
    pub content: R,
    pub options: PutOptions,
    pub members: Acl,
}

/// A change whose result is known before it is sent.
pub struct Overwrite {
    call: Call,
    draft: Draft,
}

struct Draft {
    view: View,
    order: Order,
    content: Option<Content>,
    leaves: Mark,
}

impl Overwrite {
    pub fn leaves(&self) -> Mark {
        self.draft.leaves
    }

    /// Returns the new version, or `None` if another change came first.
    pub async fn send(mut self) -> Result<Option<Version>> {
        let result = Box::pin(self.call.overwrite(self.draft)).await;
        self.call.end(result).await
    }
}

impl Call {
    async fn draft(
        &mut self,
        expected: Option<Mark>,
        with: Option<Replacement<impl AsyncRead + Send + Unpin>>,
    ) -> Result<Option<Draft>> {
        if expected.is_none() {
            self.stock_wallet().await?;
        }
        let view = self.open(Need::WriteOrCreate).await?;
        if mark_in(&view) != expected {
            return Ok(None);
        }
        let (current, replaces) = place_of(&view);
        let Some(Replacement { content, options, members }) = with else {
            return Ok(current.zip(replaces).map(|(header, removes)| {
                let (order, leaves) =
                    (Operation::Delete { removes }.into(), Mark::of(header, None));
                Draft { view, order, content: None, leaves }
            }));
        };
        let mut source = Source::new(Input::Stream(Box::new(content)));
        let content = match source.is_one_part().await? {
            true => Content::in_one_part(&mut source, &options).await?,
            false => Content::staged(self, &view, &mut source, &options).await?,
        };
        let content = content.marked(self.mark());
        let sealed = Header::seal(self.owner()?, current, &members);
        let (signed, keys) = sealed.map_err(|problem| Error::InvalidInput(problem.to_string()))?;
        let header = signed.claim().summary();
        let order = content.order(&keys, |manifest| match replaces {
            Some(replaces) => {
                Operation::SetAcl { replaces, header, manifest, discards_content: true }
            }
            None => Operation::Create { header, manifest },
        });
        let leaves = Mark::of(header.id, order.manifest.as_ref().map(Format::digest));
        let order = Order { header: Some(signed), ..order };
        Ok(Some(Draft { view, order, content: Some(content), leaves }))
    }

    async fn draft_acl(&mut self, expected: Option<Mark>, members: &Acl) -> Result<Option<Draft>> {
        let live = self.open_live().await?;
        let (order, view) = (self.acl_order(&live, members)?, live.view);
        let header = order.operation.new_header().filter(|_| mark_in(&view) == expected);
        let leaves = header.map(|header| Mark::of(header.id, order.operation.new_manifest()));
        Ok(leaves.map(|leaves| Draft { view, order, content: None, leaves }))
    }

    async fn overwrite(&mut self, draft: Draft) -> Result<Option<Version>> {
        let Draft { mut view, order, content, .. } = draft;
        let (expected, key) = (mark_in(&view), self.owner()?.signing.clone());
        loop {
            // An upload takes its time, and has changed the credit.
            if matches!(order.content, Transfer::Staged(_)) || self.attempts > 0 {
                view = self.open(Need::WriteOrCreate).await?;
            }
            if mark_in(&view) != expected {
                return Ok(None);
            }
            let Some(entered) = self.send(&view, &key, order.clone()).await? else {
                self.attempt().await?;
                continue;
            };
            if entered.entry.outcome != Outcome::Applied {
                return Ok(None);
            }
            let version = entered.entry.state.version;
            self.notes.seen = content.map(|content| content.installed_as(version));
            return Ok(Some(version));
        }
    }
}

fn place_of(view: &View) -> (Option<HeaderId>, Option<Hash>) {
    (view.statement.claim().header, view.manifest.as_ref().map(|manifest| manifest.digest()))
}

fn mark_in(view: &View) -> Option<Mark> {
    let (header, manifest) = place_of(view);
    header.map(|header| Mark::of(header, manifest))
}
