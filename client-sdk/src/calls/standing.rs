//! An owned object's ACL and last write, read at one moment.

use ghostor_proto::{Acl, CheckedHeader, CheckedManifest, Entry, HeaderId, WriteTime};

use super::Call;
use super::view::Need;
use crate::User;
use crate::error::Result;
use crate::home::{Mark, Write};

/// How an object stood at one moment.
#[derive(Clone, Default)]
pub struct Standing {
    /// `None` if it has never existed.
    pub mark: Option<Mark>,
    /// Known only if it was read.
    pub header: Option<HeaderId>,
    pub write: Write,
    pub has_content: bool,
    /// Empty without content, since a new object under the name starts with nobody.
    pub members: Acl,
}

impl Standing {
    pub fn is_private(&self) -> bool {
        self.has_content && self.members.is_empty()
    }
}

impl User {
    pub(crate) async fn standing(&self, name: &str) -> Result<Standing> {
        let mut call = Call::on_own(self, name).await?;
        let result = Box::pin(call.standing()).await;
        call.end(result).await
    }
}

impl Call {
    async fn standing(&mut self) -> Result<Standing> {
        loop {
            self.attempt().await?;
            let view = self.open(Need::Read).await?;
            let Some(header) = &view.header else {
                self.keep(&view);
                return Ok(Standing::default());
            };
            let keys = self.keys(&view)?;
            if let Some(entry) = self.confirm(&view, &keys).await? {
                let is_current =
                    |manifest: &CheckedManifest| Some(manifest.digest()) == entry.state.manifest;
                let secrets =
                    view.manifest.filter(is_current).and_then(|m| m.open(&keys.object).ok());
                return self.standing_after(&entry, header, secrets.and_then(|s| s.modified));
            }
        }
    }

    /// `header` is the one that the entry's request named, which makes both of one moment.
    pub(super) fn standing_after(
        &self,
        entry: &Entry,
        header: &CheckedHeader,
        time: Option<WriteTime>,
    ) -> Result<Standing> {
        let has_content = entry.state.manifest.is_some();
        let members = if has_content { self.acl_in(header)? } else { Acl::new() };
        let mark = Some(Mark::after(entry));
        Ok(Standing {
            mark,
            header: Some(entry.state.header.id),
            write: Write { version: entry.state.version, time },
            has_content,
            members,
        })
    }
}
