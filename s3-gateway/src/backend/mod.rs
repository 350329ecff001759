//! Where buckets and keys are kept: as the names of objects, or in folders.

mod folders;
mod objects;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::SystemTime;

use async_trait::async_trait;
use ghostor_sdk::Metadata;
use s3s::S3Result;
use s3s::dto::{ETagCondition, Range};

use crate::attributes::Info;
use crate::checked::Pieces;
use crate::conditions::Conditions;
use crate::page::{Page, Query};
pub use folders::Folders;
pub use objects::Objects;

/// Each holds some 13 MB.
const STREAMS_AT_ONCE: usize = 8;

pub struct Source {
    pub info: Info,
    /// Of the range that was asked for.
    pub content: Pieces,
}

/// Where a write goes, and what must be there.
#[derive(Clone)]
pub struct Target {
    pub bucket: String,
    pub key: String,
    pub expected: Expected,
}

#[derive(Clone)]
pub enum Expected {
    Anything,
    Nothing,
    Matching(ETagCondition),
}

/// Gives the metadata that is known only once the content has ended.
pub type Facts = Box<dyn Fn() -> Metadata + Send + Sync>;

/// Gives a copy's metadata, or `None` if that takes its content.
pub type Describe<'a> = &'a (dyn Fn(&Info) -> Option<Metadata> + Sync);

#[async_trait]
pub trait Backend: Send + Sync {
    /// One that is there already stays as it is.
    async fn create_bucket(&self, bucket: &str) -> S3Result<()>;

    async fn require_bucket(&self, bucket: &str) -> S3Result<()>;

    async fn delete_bucket(&self, bucket: &str) -> S3Result<()>;

    async fn bucket_names(&self) -> S3Result<BTreeSet<String>>;

    /// `None` if there is no such bucket.
    async fn date_of(&self, bucket: &str) -> S3Result<Option<SystemTime>>;

    fn check_key(&self, bucket: &str, key: &str) -> S3Result<()>;

    async fn list(&self, bucket: &str, query: &Query<'_>) -> S3Result<Page<Info>>;

    async fn stat(&self, bucket: &str, key: &str) -> S3Result<Info>;

    async fn read(
        &self,
        bucket: &str,
        key: &str,
        range: Option<Range>,
        conditions: &Conditions,
    ) -> S3Result<Source>;

    /// Durable when it returns. Nothing is stored if the content ends in an error.
    async fn write(
        &self,
        target: Target,
        metadata: Metadata,
        facts: Facts,
        content: Pieces,
    ) -> S3Result<()>;

    /// From a key in the same bucket. `None` if the content has to be read and written.
    async fn copy(
        &self,
        _from: (&str, &Conditions),
        _target: &Target,
        _describe: Describe<'_>,
    ) -> S3Result<Option<Info>> {
        Ok(None)
    }

    /// Succeeds if there is no such key.
    async fn delete(&self, bucket: &str, key: &str) -> S3Result<()>;

    fn deletes_at_once(&self) -> usize;

    /// Runs for as long as the gateway serves.
    async fn keep_up(&self) -> Infallible {
        std::future::pending().await
    }
}
