//! GET, and the calls that are made of it.

use ghostor_proto::wire::Transfer;
use ghostor_proto::{
    Access, CheckedHeader, CheckedManifest, Entry, ManifestSecrets, ObjectKeys, Operation, Outcome,
    WriteTime,
};

use super::send::{Entered, Order};
use super::view::{Need, View, checked};
use super::{Call, Download};
use crate::error::{Error, Result};
use crate::{GetOptions, Object, ObjectInfo, Stamped, Summary, User};

/// A writer chooses the size, and must not be able to exhaust a reader's memory with it.
const MAX_BYTES_IN_MEMORY: u64 = 1 << 30;

impl User {
    /// Reads an object into memory. For more than 1 GiB, use [`User::download`].
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let server = ghostor_server::Server::start(folder.path(), "listen = '127.0.0.1:0'".parse::<toml::Table>()?.try_into()?).await?;
    /// # let alice = ghostor_sdk::User::init(folder.path().join("alice"), server.address()).await?;
    /// use ghostor_sdk::GetOptions;
    ///
    /// alice.put("chart", "blood pressure 120/80").await?;
    /// assert_eq!(alice.get("chart").await?.info.size, 21);
    /// let end = alice.get_with("chart", GetOptions::default().range(15..)).await?;
    /// assert_eq!(end.bytes, b"120/80");
    /// # Ok(server.stop().await) }
    /// ```
    pub async fn get(&self, name: &str) -> Result<Stamped<Object>> {
        self.get_with(name, GetOptions::default()).await
    }

    /// Like [`User::get`], for a range.
    pub async fn get_with(&self, name: &str, options: GetOptions) -> Result<Stamped<Object>> {
        let mut download = self.download(name, options).await?;
        if download.remaining() > MAX_BYTES_IN_MEMORY {
            let problem = "the object is over 1 GiB; read a range, or stream it with `download`";
            return Err(Error::InvalidInput(problem.into()));
        }
        let mut bytes = Vec::new();
        download.write_to(&mut bytes).await?;
        Ok(Stamped::with_stamp(Object { bytes, info: download.info().clone() }, download.stamp()))
    }

    /// Starts reading an object, to take it chunk by chunk in constant memory.
    pub async fn download(&self, name: &str, options: GetOptions) -> Result<Download> {
        Box::pin(Download::start(Call::begin(self, name).await?, options)).await
    }

    /// An object's version, size and metadata.
    pub async fn stat(&self, name: &str) -> Result<Stamped<ObjectInfo>> {
        let mut call = Call::begin(self, name).await?;
        let result = Box::pin(call.read(Transfer::None)).await.and_then(|read| read.open());
        call.end(result.map(|opened| opened.info)).await
    }
}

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
            let order = Order { content: content.clone(), ..Operation::Get.into() };
            let Some(mut entered) = self.send(&view, &keys.read, order).await? else { continue };
            if entered.entry.outcome == Outcome::Deleted {
                return Err(self.error(Error::NotFound));
            }
            // The answer came so late that the content it read has been collected.
            let (Some(installed), Some(header)) = (entered.manifest.take(), view.header) else {
                continue;
            };
            let known = view.manifest.filter(|known| known.is(&installed));
            let manifest = known.map_or_else(|| checked(installed, Some(&header)), Ok)?;
            if entered.entry.state.manifest != Some(manifest.digest()) {
                return Err(Error::bad_reply("the manifest is not the one that the receipt names"));
            }
            let read = Read { entered, header, manifest, keys };
            self.notes.seen = read.open().ok().map(|opened| Summary::from(&*opened.info));
            return Ok(read);
        }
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
