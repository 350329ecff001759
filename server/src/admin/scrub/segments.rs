//! Checks a folder's segments against the hashes that they were uploaded with.

use anyhow::{Context, Result, bail, ensure};
use ghostor_proto::segment::{SegmentName, segment_id};
use ghostor_proto::{ObjectId, Version};

use super::{Scrub, same_content};
use crate::admin::inspector::wait;
use crate::admin::messages::Reply;
use crate::error::{Error, StoreError};
use crate::records::rows::{Content, Folder, FolderId, Segment, Standing};
use crate::records::{Transaction, keys};

const ROWS_PER_PAGE: usize = 512;

impl Scrub<'_> {
    pub(super) fn folder(&self, object: ObjectId) -> Result<(), Error> {
        let report =
            |checked: Result<()>| self.report(Some(object), checked.context("its segments"));
        let (version, folder) = match self.folder_now(object) {
            Ok((version, Some(folder))) => (version, folder),
            other => return report(other.map(drop)),
        };
        let mut pages = self.inspector.store.pages(keys::segments_of(folder.id), ROWS_PER_PAGE);
        let mut held = 0_u64;
        loop {
            let page = match wait(pages.next()) {
                Ok(Some(page)) => page,
                Ok(None) => break,
                Err(error) => return report(Err(error.into())),
            };
            for (key, segment) in page {
                let name = keys::segment_name(&key)?;
                let checked = self.segment(folder.id, name, &segment);
                self.report(Some(object), checked.with_context(|| format!("segment {name}")))?;
                self.outbox.send(Reply::Progress { objects: 0, bytes: segment.id.len })?;
                if segment.standing == Standing::Held {
                    held = held.saturating_add(segment.id.len);
                }
            }
        }
        // A write meanwhile may have changed what is held.
        report(self.folder_now(object).and_then(|(version_after, _)| {
            let due = folder.usage.held;
            ensure!(held == due || version_after != version, "{held} bytes are held, not {due}");
            Ok(())
        }))
    }

    /// The object's version and, if it is a folder still, its row.
    fn folder_now(&self, object: ObjectId) -> Result<(Version, Option<Folder>)> {
        let look = move |txn: &Transaction| {
            let current = super::current(txn, object)?;
            let manifest = current.live.map(|(manifest, _)| manifest).transpose()?;
            let mark = manifest.and_then(|row| row.0.manifest.folder);
            let folder = mark.map(|_| txn.require(&keys::folder(object))).transpose()?;
            Ok::<_, StoreError>((current.last.state.version, folder))
        };
        Ok(wait(self.inspector.store.look(look))?)
    }

    fn segment(&self, folder: FolderId, name: SegmentName, segment: &Segment) -> Result<()> {
        let store = &self.inspector.store;
        match store.settled(&keys::segment_body(folder, name))? {
            Some(Content::Inline(bytes)) => same_content(segment_id(&bytes), segment.id),
            Some(Content::Parts(parts)) => match parts[..] {
                [part] if part.is_possible() && Some(part.blob) == segment.blob => {
                    self.part(&part).with_context(|| format!("content/{}", part.blob))?;
                    same_content(part.id, segment.id)
                }
                _ => bail!("its row is damaged"),
            },
            // A COMMIT discards a loose one even while collection is paused.
            None if wait(store.look(move |txn| txn.get(&keys::segment(folder, name))))?
                .is_none() =>
            {
                Ok(())
            }
            None => bail!("its bytes are missing"),
        }
    }
}
