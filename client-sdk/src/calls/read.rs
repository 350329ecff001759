//! One GET, with its manifest checked against its receipt.

use ghostor_proto::wire::Transfer;
use ghostor_proto::{
    Access, CheckedHeader, CheckedManifest, Entry, ManifestSecrets, ObjectKeys, Operation, Outcome,
    WriteTime,
};

use super::Call;
use super::send::{Entered, Order};
use super::view::{Need, View, checked};
use crate::error::{Error, Result};
use crate::{ObjectInfo, Stamped, Summary};

/// A GET that found content.
pub struct Read {
    pub entered: Entered,
    pub header: CheckedHeader,
    pub manifest: CheckedManifest,
    keys: ObjectKeys,
}

pub struct OpenedManifest {
    pub info: Stamped<ObjectInfo>,
    pub secrets: ManifestSecrets,
}

impl Read {
    pub fn open(&self) -> Result<OpenedManifest> {
        let secrets = self.manifest.open(&self.keys.object);
        let secrets = secrets.map_err(|problem| Error::Unreadable(problem.to_string()))?;
        let entry = &self.entered.entry;
        let info = ObjectInfo {
            object_id: entry.object(),
            version: entry.state.version,
            size: secrets.len,
            metadata: secrets.metadata.clone(),
            modified: secrets.modified.and_then(WriteTime::time),
            access: if self.keys.write.is_some() { Access::Write } else { Access::Read },
        };
        Ok(OpenedManifest { info: Stamped::new(info, entry), secrets })
    }
}

impl Call {
    pub(super) async fn read(&mut self, content: Transfer) -> Result<Read> {
        loop {
            self.attempt().await?;
            let view = self.open(Need::Read).await?;
            let keys = self.keys(&view)?;
            if let Some(read) = self.read_at(&view, keys, content.clone()).await? {
                return Ok(read);
            }
        }
    }

    /// Returns `None` if the view was out of date.
    pub(super) async fn read_at(
        &mut self,
        view: &View,
        keys: ObjectKeys,
        content: Transfer,
    ) -> Result<Option<Read>> {
        let order = Order { content, ..Operation::Get.into() };
        let Some(mut entered) = self.send(view, &keys.read, order).await? else { return Ok(None) };
        if entered.entry.outcome == Outcome::Deleted {
            return Err(self.error(Error::NotFound));
        }
        // The answer came so late that the content it read has been collected.
        let (Some(installed), Some(header)) = (entered.manifest.take(), view.header.clone()) else {
            return Ok(None);
        };
        let known = view.manifest.clone().filter(|known| known.is(&installed));
        let manifest = known.map_or_else(|| checked(installed, Some(&header)), Ok)?;
        if entered.entry.state.manifest != Some(manifest.digest()) {
            return Err(Error::bad_reply("the manifest is not the one that the receipt names"));
        }
        let read = Read { entered, header, manifest, keys };
        self.notes.seen = read.open().ok().map(|opened| Summary::from(&*opened.info));
        Ok(Some(read))
    }

    /// Gets a receipt for the object's state, for when a view says that a change cannot be made.
    pub(super) async fn confirm(
        &mut self,
        view: &View,
        keys: &ObjectKeys,
    ) -> Result<Option<Entry>> {
        Ok(self.send(view, &keys.read, Operation::Get.into()).await?.map(|entered| entered.entry))
    }
}
