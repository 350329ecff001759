//! How a store is named.

use std::fmt;
use std::path::PathBuf;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::Deserialize;
use zeroize::Zeroizing;

use crate::error::Error;

/// Names a store: `fjall`, `sled` or `postgres://…` for records, and `file://…` or `s3://…` for
/// content. It may hold a password, so nothing prints it.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "String")]
pub struct StoreUrl(Zeroizing<String>);

/// An embedded record store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Engine {
    /// `fjall`, which is faster and smaller on disk.
    #[default]
    Fjall,
    /// `sled`, which calls itself beta and may change its format.
    Sled,
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

pub enum RecordsAt<'a> {
    Embedded(Engine),
    Postgres(&'a str),
}

pub enum BlobsAt<'a> {
    Folder(PathBuf),
    S3(&'a str),
}

impl<T: AsRef<str>> From<T> for StoreUrl {
    fn from(text: T) -> Self {
        Self(text.as_ref().trim().to_owned().into())
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("StoreUrl(..)")
    }
}

impl StoreUrl {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    pub(crate) fn records(&self) -> Result<RecordsAt<'_>, Error> {
        match &*self.scheme() {
            "fjall" => Ok(RecordsAt::Embedded(Engine::Fjall)),
            "sled" => Ok(RecordsAt::Embedded(Engine::Sled)),
            "postgres://" | "postgresql://" => Ok(RecordsAt::Postgres(&self.0)),
            _ => Err(Error::setup("`records` must be `fjall`, `sled` or a postgres:// URL")),
        }
    }

    pub(crate) fn blobs(&self) -> Result<BlobsAt<'_>, Error> {
        let unusable = || Error::setup("`blobs` must be an s3:// URL, or file:///FULL/PATH");
        match &*self.scheme() {
            "s3://" => Ok(BlobsAt::S3(&self.0)),
            "file://" => {
                let url = url::Url::parse(&self.0).ok();
                let url = url.filter(|url| url.query().or(url.fragment()).is_none());
                url.and_then(|url| url.to_file_path().ok())
                    .map(BlobsAt::Folder)
                    .ok_or_else(unusable)
            }
            _ => Err(unusable()),
        }
    }

    /// With its `://`, or else the whole name.
    fn scheme(&self) -> String {
        self.0.split_inclusive("://").next().unwrap_or_default().to_ascii_lowercase()
    }
}
