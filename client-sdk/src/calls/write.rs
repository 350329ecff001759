//! CREATE, and the two-phase PUT.

use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use ghostor_io::files;
use ghostor_proto::content::{ContentId, MAX_CONTENT_BYTES, padded_len};
use ghostor_proto::crypto::{Secret, SigningKey};
use ghostor_proto::wire::Transfer;
use ghostor_proto::{
    Acl, Entry, FolderMark, Format, Hash, Header, MAX_METADATA_BYTES, Manifest, ManifestSecrets,
    Metadata, ObjectKeys, Operation, Outcome, Version, WriteTime,
};
use tokio::io::AsyncRead;

use super::Call;
use super::send::Order;
use super::source::{Input, SealedPart, Source};
use super::staging::Stager;
use super::steady_file::SteadyFile;
use super::view::{Need, View};
use crate::error::{Error, Result};
use crate::home::UploadRecord;
use crate::options::Condition;
use crate::{PutOptions, Stamped, Summary, User, Written};

impl User {
    /// Creates the object, or replaces its content.
    pub async fn put(&self, name: &str, content: impl AsRef<[u8]>) -> Result<Stamped<Written>> {
        self.put_with(name, content, PutOptions::default()).await
    }

    /// Like [`User::put`], with a condition or metadata.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let server = ghostor_server::Server::start(folder.path(), "listen = '127.0.0.1:0'".parse::<toml::Table>()?.try_into()?).await?;
    /// # let alice = ghostor_sdk::User::init(folder.path().join("alice"), server.address()).await?;
    /// use ghostor_sdk::{Error, PutOptions};
    ///
    /// alice.put("visits", "1").await?;
    /// let unchanged = PutOptions::default().if_version(alice.stat("visits").await?.version);
    /// alice.put_with("visits", "2", unchanged.clone()).await?;
    /// let too_late = alice.put_with("visits", "2", unchanged).await;
    /// assert!(matches!(too_late, Err(Error::ConditionFailed { .. })));
    /// # Ok(server.stop().await) }
    /// ```
    pub async fn put_with(
        &self,
        name: &str,
        content: impl AsRef<[u8]>,
        options: PutOptions,
    ) -> Result<Stamped<Written>> {
        self.write(name, Input::bytes(content.as_ref()), options).await
    }

    /// Stores a file, in constant memory. If the upload breaks off, the same call resumes it. If
    /// the file changes while it is read, the call fails and nothing is stored.
    pub async fn put_file(
        &self,
        name: &str,
        path: impl AsRef<Path>,
        options: PutOptions,
    ) -> Result<Stamped<Written>> {
        let path = path.as_ref();
        let file = tokio::fs::File::open(path).await.map_err(files::at(path))?;
        let input = match file.metadata().await? {
            status if status.is_dir() => return Err(files::invalid(path, "it is a folder").into()),
            status if status.len() > MAX_CONTENT_BYTES => {
                return Err(files::invalid(path, "it is over the limit of 256 GiB").into());
            }
            status if status.is_file() => Input::File(SteadyFile::of(file, path).await?),
            _ => Input::Stream(Box::new(file)),
        };
        self.write(name, input, options).await
    }

    /// Stores all that `reader` yields, in constant memory. Its length need not be known. If
    /// it fails, nothing is stored.
    pub async fn put_stream(
        &self,
        name: &str,
        reader: impl AsyncRead + Send + Unpin,
        options: PutOptions,
    ) -> Result<Stamped<Written>> {
        self.write(name, Input::Stream(Box::new(reader)), options).await
    }

    async fn write(
        &self,
        name: &str,
        input: Input<'_>,
        options: PutOptions,
    ) -> Result<Stamped<Written>> {
        require_fit(&options.metadata)?;
        let mut call = Call::begin(self, name).await?;
        let result = Box::pin(call.write(Source::new(input), &options)).await;
        call.end(result).await
    }
}

/// To be asked once all of the content has been read.
fn secrets(data_key: Secret, len: u64, options: &PutOptions) -> Result<ManifestSecrets> {
    let mut metadata = options.metadata.clone();
    metadata.extend(options.late_metadata.iter().flat_map(|more| more()));
    let modified = options.kept_time.unwrap_or(Some(SystemTime::now())).and_then(WriteTime::new);
    require_fit(&metadata).map(|()| ManifestSecrets { data_key, len, metadata, modified })
}

fn require_fit(metadata: &Metadata) -> Result<()> {
    let problem = || format!("the metadata is over the limit of {MAX_METADATA_BYTES} bytes");
    Manifest::metadata_fits(metadata).then_some(()).ok_or_else(|| Error::InvalidInput(problem()))
}

/// Sealed content, ready for a manifest under whichever header is current.
pub struct Content {
    id: ContentId,
    secrets: ManifestSecrets,
    transfer: Transfer,
    attached: Bytes,
    record: Option<UploadRecord>,
    folder: Option<FolderMark>,
}

impl Content {
    pub fn empty() -> Self {
        let data_key = Secret::generate();
        let part = SealedPart::new(&data_key, 0, &vec![0; padded_len(0) as usize], Vec::new());
        let (metadata, modified) = (Metadata::new(), WriteTime::new(SystemTime::now()));
        Self::attached(part, ManifestSecrets { data_key, len: 0, metadata, modified })
    }

    pub async fn in_one_part(source: &mut Source<'_>, options: &PutOptions) -> Result<Self> {
        let data_key = Secret::generate();
        let part = source.next_part(&data_key, Vec::new()).await?.ok_or(Error::Contended)?;
        Ok(Self::attached(part, secrets(data_key, source.len(), options)?))
    }

    pub(super) async fn staged(
        call: &mut Call,
        view: &View,
        source: &mut Source<'_>,
        options: &PutOptions,
    ) -> Result<Self> {
        let staged = Stager::new(call, view).await?.upload(source, &options.progress).await?;
        Ok(Self {
            id: staged.content,
            secrets: secrets(staged.data_key, source.len(), options)?,
            transfer: Transfer::Staged(staged.upload),
            attached: Bytes::new(),
            record: Some(staged.record),
            folder: None,
        })
    }

    pub fn marked(self, folder: Option<FolderMark>) -> Self {
        Self { folder, ..self }
    }

    /// Ends the upload, which the server has taken.
    pub fn installed_as(self, version: Version) -> Summary {
        if let Some(record) = self.record {
            record.remove();
        }
        let ManifestSecrets { len: size, metadata, modified, .. } = self.secrets;
        Summary { version, size, metadata, modified: modified.and_then(WriteTime::time) }
    }

    fn attached(part: SealedPart, secrets: ManifestSecrets) -> Self {
        let (id, attached) = (part.id, part.ciphertext);
        Self { id, secrets, transfer: Transfer::Attached, attached, record: None, folder: None }
    }

    /// `operation` gets the hash of the manifest, sealed under `keys`.
    pub fn order(&self, keys: &ObjectKeys, operation: impl FnOnce(Hash) -> Operation) -> Order {
        let mut manifest = Manifest::seal(&keys.object, self.id, self.secrets.clone());
        manifest.folder = self.folder;
        let order = operation(manifest.digest()).into();
        let (content, attached) = (self.transfer.clone(), self.attached.clone());
        Order { manifest: Some(manifest), content, attached, ..order }
    }
}

/// How a view says that the write can be made.
enum Plan {
    Create,
    Replace(Box<(ObjectKeys, SigningKey)>),
}

impl Call {
    pub(super) async fn write(
        &mut self,
        mut source: Source<'_>,
        options: &PutOptions,
    ) -> Result<Stamped<Written>> {
        let condition = options.condition;
        self.stock_wallet().await?;
        let content = if source.is_one_part().await? {
            Content::in_one_part(&mut source, options).await?
        } else {
            // A write that cannot be made fails before its upload and not after.
            let (view, _) = self.plan(condition).await?;
            Content::staged(self, &view, &mut source, options).await?
        };
        let content = content.marked(self.mark());
        let entry = loop {
            let answer = match self.plan(condition).await? {
                (view, Plan::Create) => self.create(&view, &content).await?,
                (view, Plan::Replace(keys)) => {
                    self.replace(&view, &keys, &content, condition).await?
                }
            };
            match answer {
                Some(entry) if entry.outcome == Outcome::Conflict => {
                    self.require(condition, &entry)?
                }
                Some(entry) => break entry,
                None => {}
            }
        };
        let summary = content.installed_as(entry.state.version);
        options.progress.report(source.len());
        let version = (entry.outcome == Outcome::Applied).then_some(entry.state.version);
        self.notes.seen = version.map(|_| summary);
        Ok(Stamped::new(Written { version, size: source.len() }, &entry))
    }

    /// Opens the object until a view allows the write, or a receipt rules it out.
    async fn plan(&mut self, condition: Condition) -> Result<(View, Plan)> {
        let may_create = self.owner.is_some() && condition.holds(None);
        loop {
            self.attempt().await?;
            let view =
                self.open(if may_create { Need::WriteOrCreate } else { Need::Write }).await?;
            if view.header.is_none() && may_create {
                return Ok((view, Plan::Create));
            }
            if view.header.is_none() && !condition.holds(None) {
                self.keep(&view);
                return Err(Error::ConditionFailed { current: None });
            }
            let keys = self.keys(&view)?;
            let write_key = self.write_key(&view, &keys)?;
            if view.manifest.is_some() && condition.holds(view.version) {
                return Ok((view, Plan::Replace(Box::new((keys, write_key)))));
            }
            // Even the owner asks first. Otherwise the server could leave the manifest out of any
            // view, and learn from a CREATE that this writer is the owner.
            if let Some(entry) = self.confirm(&view, &keys).await? {
                self.require(condition, &entry)?;
                if entry.outcome == Outcome::Deleted {
                    return Ok((view, Plan::Create));
                }
            }
        }
    }

    /// Fails if the state after `entry` rules the write out.
    fn require(&self, condition: Condition, entry: &Entry) -> Result<()> {
        let current: Option<Version> = entry.state.manifest.map(|_| entry.state.version);
        if !condition.holds(current) {
            return Err(Error::ConditionFailed { current });
        }
        // Only the owner can bring a deleted object back.
        if current.is_none() && self.owner.is_none() {
            return Err(self.error(Error::NotFound));
        }
        Ok(())
    }

    async fn create(&mut self, view: &View, content: &Content) -> Result<Option<Entry>> {
        let owner = self.owner()?;
        let sealed = Header::seal(owner, view.statement.claim().header, &Acl::new());
        let (header, keys) = sealed.map_err(|problem| Error::InvalidInput(problem.to_string()))?;
        let summary = header.claim().summary();
        let order =
            content.order(&keys, |manifest| Operation::Create { header: summary, manifest });
        let key = owner.signing.clone();
        let entered = self.send(view, &key, Order { header: Some(header), ..order }).await?;
        Ok(entered.map(|entered| entered.entry))
    }

    async fn replace(
        &mut self,
        view: &View,
        (keys, write_key): &(ObjectKeys, SigningKey),
        content: &Content,
        condition: Condition,
    ) -> Result<Option<Entry>> {
        let prepared = self.send(view, write_key, Operation::Prepare.into()).await?;
        let prepare = match prepared.map(|entered| entered.entry) {
            Some(entry) if entry.outcome == Outcome::Prepared => entry.head(),
            other => return Ok(other),
        };
        let expected = match condition {
            Condition::Version(version) => Some(version),
            Condition::None | Condition::Absent => None,
        };
        let order =
            content.order(keys, |manifest| Operation::Commit { prepare, manifest, expected });
        Ok(self.send(view, write_key, order).await?.map(|entered| entered.entry))
    }
}
