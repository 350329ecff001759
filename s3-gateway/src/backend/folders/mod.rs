//! A bucket is the folder of that name. Nothing is cached: each request begins at the server's root.

mod commits;
mod edits;
mod keys;
mod listing;

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use ghostor_folders::{Content, FolderPath, Kind, Node, Reader, Tip};
use ghostor_proto::Manifest;
use ghostor_sdk::folder::Folder;
use ghostor_sdk::internal::{at_random_times, sync_catalog_without_paying};
use ghostor_sdk::{Error, Metadata, User};
use s3s::dto::Range;
use s3s::path::check_bucket_name;
use s3s::{S3ErrorCode, S3Result, s3_error};
use tokio::io::AsyncReadExt;
use tokio::sync::{OwnedRwLockReadGuard, RwLock, Semaphore};
use tokio_util::io::StreamReader;

use super::{Backend, Describe, Facts, STREAMS_AT_ONCE, Source, Target};
use crate::attributes::{Info, MODIFIED, in_whole_seconds};
use crate::checked::Pieces;
use crate::conditions::{Conditions, resolve};
use crate::errors::from_io;
use crate::page::{MAX_KEYS, Page, Query};
use commits::{Commits, in_bucket, upload};
use edits::{Act, KeyEdit, Origin};
use keys::{Place, info_of};

/// Longer content is streamed, and has a commit to itself. Each connection may hold so much.
const MOST_SHARING_BYTES: u64 = 512 << 10;
/// A request does not wait longer for the catalog, which it can do without.
const CATALOG_PATIENCE: Duration = Duration::from_secs(20);
const MAX_COPIES: u32 = 8;

pub struct Folders {
    user: User,
    commits: Commits,
    streams: Semaphore,
    /// Those that have been written since they were last pruned.
    written: Mutex<BTreeSet<String>>,
    /// Writes share a bucket's, and deleting it takes that alone, since a DELETE has no condition.
    locks: Mutex<HashMap<String, Weak<RwLock<()>>>>,
}

#[async_trait]
impl Backend for Folders {
    async fn create_bucket(&self, bucket: &str) -> S3Result<()> {
        if self.date_of(bucket).await?.is_none() {
            match self.user.folders().create(bucket).await {
                Ok(_) | Err(Error::NameTaken(_)) => self.sync_catalog().await,
                Err(error) => return Err(in_bucket(error)),
            }
        }
        Ok(())
    }

    async fn require_bucket(&self, bucket: &str) -> S3Result<()> {
        self.tip(bucket).await.map(drop)
    }

    async fn delete_bucket(&self, bucket: &str) -> S3Result<()> {
        let _alone = self.lock_of(bucket).write_owned().await;
        let view = self.tip(bucket).await?.view();
        let mut entries = view.list(&FolderPath::TOP, true).await.map_err(in_bucket)?;
        while let Some(entry) = entries.next().await.map_err(in_bucket)? {
            if entry.kind != Kind::Directory {
                return Err(s3_error!(BucketNotEmpty));
            }
        }
        self.user.folders().delete(bucket).await.map_err(in_bucket)?;
        self.sync_catalog().await;
        Ok(())
    }

    async fn bucket_names(&self) -> S3Result<BTreeSet<String>> {
        self.sync_catalog().await;
        let names = self.user.folders().list().await.map_err(in_bucket)?.into_iter();
        Ok(names.map(|listed| listed.name).filter(|name| check_bucket_name(name)).collect())
    }

    async fn date_of(&self, bucket: &str) -> S3Result<Option<SystemTime>> {
        match async { Ok(self.open(bucket)?.tree().await?.tip().await?) }.await {
            Ok(tip) => Ok(Some(in_whole_seconds(tip.top().modified.time()))),
            // The last is a link to an object.
            Err(Error::NotFound(_) | Error::NoAccess(_) | Error::InvalidInput(_)) => Ok(None),
            // Another writer's damage must not hide the other buckets.
            Err(Error::Damaged { .. } | Error::Unreadable(_)) => Ok(Some(SystemTime::UNIX_EPOCH)),
            Err(error) => Err(in_bucket(error)),
        }
    }

    fn check_key(&self, _: &str, key: &str) -> S3Result<()> {
        Place::of(key).map(drop)
    }

    async fn list(&self, bucket: &str, query: &Query<'_>) -> S3Result<Page<Info>> {
        listing::list(&self.tip(bucket).await?, query).await.map_err(in_bucket)
    }

    async fn stat(&self, bucket: &str, key: &str) -> S3Result<Info> {
        Ok(self.find(bucket, key).await?.info)
    }

    async fn read(
        &self,
        bucket: &str,
        key: &str,
        range: Option<Range>,
        conditions: &Conditions,
    ) -> S3Result<Source> {
        let Found { tip, path, info, .. } = self.find(bucket, key).await?;
        conditions.require(&info)?;
        let range = range.map(|range| resolve(range, info.size)).transpose()?;
        let mut reader = tip.view().read(&path, range).await.map_err(in_bucket)?.among_many();
        // Before the answer begins, while a damaged file can still be told as an error.
        let first = reader.next().await.map_err(in_bucket)?;
        let next =
            |mut reader: Reader| async { Ok(reader.next().await?.map(|bytes| (bytes, reader))) };
        let failed = |error: ghostor_folders::Error| std::io::Error::other(in_bucket(error));
        let content =
            stream::iter(first.map(Ok)).chain(stream::try_unfold(reader, next).map_err(failed));
        Ok(Source { info, content: content.boxed() })
    }

    async fn write(
        &self,
        Target { bucket, key, expected }: Target,
        mut metadata: Metadata,
        facts: Facts,
        content: Pieces,
    ) -> S3Result<()> {
        let (place, (folder, _in_use)) = (Place::of(&key)?, self.open_to_write(&bucket).await?);
        let (mut content, mut start) = (StreamReader::new(content), Vec::new());
        (&mut content)
            .take(MOST_SHARING_BYTES + 1)
            .read_to_end(&mut start)
            .await
            .map_err(from_io)?;
        if start.len() as u64 <= MOST_SHARING_BYTES {
            metadata.extend(facts());
            let (metadata, origin) = (kept(metadata)?, Origin::Uploaded(Content::Empty));
            let edit = KeyEdit::new(place, Act::Write { expected, metadata, origin });
            return self.commits.share(folder, edit, Some(Bytes::from(start))).await;
        }
        let _turn = self.streams.acquire().await;
        let change = folder.tree().await.map_err(in_bucket)?.change();
        let uploading = upload(change, AsyncReadExt::chain(&start[..], content));
        let (mut change, origin) = uploading.await.map_err(in_bucket)?;
        metadata.extend(facts());
        let edit = KeyEdit::new(place, Act::Write { expected, metadata: kept(metadata)?, origin });
        let refusal = edit.refusal.clone();
        change.edit(edit);
        change.commit().await.map_err(in_bucket)?;
        refusal.take()
    }

    async fn copy(
        &self,
        (key, conditions): (&str, &Conditions),
        target: &Target,
        describe: Describe<'_>,
    ) -> S3Result<Option<Info>> {
        let (folder, _in_use) = self.open_to_write(&target.bucket).await?;
        for _ in 0..MAX_COPIES {
            let Found { node, info, .. } = self.find(&target.bucket, key).await?;
            conditions.require(&info)?;
            let Some(metadata) = describe(&info).map(kept).transpose()? else { return Ok(None) };
            let copied = Info { metadata: metadata.clone(), ..info };
            let (expected, origin) =
                (target.expected.clone(), Origin::Copied(Place::of(key)?, node));
            let edit =
                KeyEdit::new(Place::of(&target.key)?, Act::Write { expected, metadata, origin });
            match self.commits.share(folder.clone(), edit, None).await {
                Err(error) if *error.code() == S3ErrorCode::OperationAborted => {}
                done => return done.map(|()| Some(copied)),
            }
        }
        Err(in_bucket(Error::Contended))
    }

    async fn delete(&self, bucket: &str, key: &str) -> S3Result<()> {
        let edit = KeyEdit::new(Place::of(key)?, Act::Delete);
        let (folder, _in_use) = self.open_to_write(bucket).await?;
        self.commits.share(folder, edit, None).await
    }

    fn deletes_at_once(&self) -> usize {
        MAX_KEYS as usize
    }

    async fn keep_up(&self) -> Infallible {
        let prune = || async {
            let written =
                std::mem::take(&mut *self.written.lock().unwrap_or_else(PoisonError::into_inner));
            for bucket in written {
                match self.open(&bucket)?.prune(Default::default()).await {
                    Ok(_) | Err(Error::FolderNotFound(_) | Error::ReadOnly(_)) => {}
                    Err(error) => tracing::warn!("cannot prune the bucket {bucket}: {error}"),
                }
            }
            Ok(())
        };
        tokio::select! {
            never = at_random_times("prune the buckets", prune) => never,
            never = at_random_times("sync the catalog", || sync_catalog_without_paying(&self.user)) => never,
        }
    }
}

struct Found {
    tip: Tip,
    path: FolderPath,
    node: Node,
    info: Info,
}

impl Folders {
    pub async fn new(user: User) -> Self {
        let (commits, written, streams) =
            (Commits::default(), Mutex::default(), Semaphore::new(STREAMS_AT_ONCE));
        let folders = Self { user, commits, streams, written, locks: Mutex::default() };
        folders.sync_catalog().await;
        folders
    }

    async fn sync_catalog(&self) {
        let user = self.user.clone();
        let syncing = tokio::spawn(async move {
            if let Err(error) = sync_catalog_without_paying(&user).await {
                tracing::warn!("cannot sync the catalog: {error}");
            }
        });
        let _ = tokio::time::timeout(CATALOG_PATIENCE, syncing).await;
    }

    fn open(&self, bucket: &str) -> Result<Folder, Error> {
        Ok(self.user.folders().open(bucket)?.keeping_a_circuit())
    }

    async fn open_to_write(&self, bucket: &str) -> S3Result<(Folder, OwnedRwLockReadGuard<()>)> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner).insert(bucket.into());
        Ok((self.open(bucket).map_err(in_bucket)?, self.lock_of(bucket).read_owned().await))
    }

    fn lock_of(&self, bucket: &str) -> Arc<RwLock<()>> {
        let mut locks = self.locks.lock().unwrap_or_else(PoisonError::into_inner);
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(bucket).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(bucket.into(), Arc::downgrade(&lock));
        lock
    }

    async fn tip(&self, bucket: &str) -> S3Result<Tip> {
        let tree = self.open(bucket).map_err(in_bucket)?.tree().await.map_err(in_bucket)?;
        tree.tip().await.map_err(in_bucket)
    }

    async fn find(&self, bucket: &str, key: &str) -> S3Result<Found> {
        let (place, tip) = (Place::of(key)?, self.tip(bucket).await?);
        for path in place.paths() {
            let node = tip.find(path).await.map_err(in_bucket)?;
            if let Some((info, node)) = node.as_ref().and_then(info_of).zip(node) {
                return Ok(Found { tip, path: path.clone(), node, info });
            }
        }
        Err(s3_error!(NoSuchKey))
    }
}

/// A file has a time of its own.
fn kept(mut metadata: Metadata) -> S3Result<Metadata> {
    metadata.remove(MODIFIED);
    let fits = Manifest::metadata_fits(&metadata);
    fits.then_some(metadata)
        .ok_or_else(|| s3_error!(InvalidArgument, "the metadata is over 8,000 bytes"))
}
