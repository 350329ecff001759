//! S3's checksums: of whole content, and of the checksums of an upload's parts.

use std::collections::{BTreeMap, BTreeSet};

use data_encoding::BASE64;
use hyper::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::Checksum;
use s3s::dto::{self, ChecksumAlgorithm, ChecksumType};
use s3s::{S3Result, s3_error};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub const ALL: [Self; 5] =
        [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => ChecksumAlgorithm::CRC32,
            Self::Crc32c => ChecksumAlgorithm::CRC32C,
            Self::Crc64Nvme => ChecksumAlgorithm::CRC64NVME,
            Self::Sha1 => ChecksumAlgorithm::SHA1,
            Self::Sha256 => ChecksumAlgorithm::SHA256,
        }
    }

    pub fn header(self) -> String {
        format!("x-amz-checksum-{}", self.name().to_ascii_lowercase())
    }

    /// The one that a request asks for by name, if any.
    pub fn wanted_in(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let name = headers.get("x-amz-checksum-algorithm");
        let Some(name) = name.or(headers.get("x-amz-sdk-checksum-algorithm")) else {
            return Ok(None);
        };
        let is_named = |known: &Self| name.as_bytes().eq_ignore_ascii_case(known.name().as_bytes());
        let unknown = || s3_error!(NotImplemented, "this gateway has no checksum {name:?}");
        Self::ALL.into_iter().find(is_named).map(Some).ok_or_else(unknown)
    }
}

impl From<Algorithm> for ChecksumAlgorithm {
    fn from(algorithm: Algorithm) -> Self {
        Self::from_static(algorithm.name())
    }
}

pub fn hasher(algorithms: &BTreeSet<Algorithm>) -> ChecksumHasher {
    let [crc32, crc32c, crc64nvme, sha1, sha256] =
        Algorithm::ALL.map(|one| algorithms.contains(&one));
    ChecksumHasher {
        crc32: crc32.then(Checksum::new),
        crc32c: crc32c.then(Checksum::new),
        crc64nvme: crc64nvme.then(Checksum::new),
        sha1: sha1.then(Checksum::new),
        sha256: sha256.then(Checksum::new),
    }
}

/// In Base64. One that is made of the checksums of parts ends with a dash and their number.
#[derive(Clone, Default)]
pub struct Sums(pub BTreeMap<Algorithm, String>);

/// Many of S3's structures have a field for each algorithm, and no type in common.
macro_rules! sums_in {
    ($fields:expr) => {{
        let fields = &$fields;
        $crate::checksums::Sums::of([
            &fields.checksum_crc32,
            &fields.checksum_crc32c,
            &fields.checksum_crc64nvme,
            &fields.checksum_sha1,
            &fields.checksum_sha256,
        ])
    }};
}

/// The other way: the structure, with those fields filled in.
macro_rules! with_sums {
    ($sums:expr, $structure:expr) => {{
        let mut filled = $structure;
        [
            filled.checksum_crc32,
            filled.checksum_crc32c,
            filled.checksum_crc64nvme,
            filled.checksum_sha1,
            filled.checksum_sha256,
        ] = $crate::checksums::Algorithm::ALL.map(|algorithm| $sums.0.get(&algorithm).cloned());
        filled
    }};
}
pub(crate) use {sums_in, with_sums};

impl Sums {
    /// In the order of [`Algorithm::ALL`].
    pub fn of(fields: [&Option<String>; 5]) -> Self {
        let pairs = Algorithm::ALL.into_iter().zip(fields);
        Self(pairs.filter_map(|(algorithm, sum)| Some((algorithm, sum.clone()?))).collect())
    }

    pub fn kind(&self) -> Option<ChecksumType> {
        self.0.values().next().map(|sum| kind(sum.contains('-')))
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.0.iter().all(|(algorithm, sum)| self.0.get(algorithm) == Some(sum))
    }

    pub fn headers(&self) -> HeaderMap {
        let sums = self.0.iter().map(|(algorithm, sum)| (algorithm.header(), sum.clone()));
        let kind = self.kind().map(|kind| ("x-amz-checksum-type".into(), kind.as_str().into()));
        sums.chain(kind)
            .filter_map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)))
            .collect()
    }

    pub fn to_dto(&self) -> dto::Checksum {
        with_sums!(self, dto::Checksum { checksum_type: self.kind(), ..Default::default() })
    }
}

fn kind(is_composite: bool) -> ChecksumType {
    ChecksumType::from_static(match is_composite {
        true => ChecksumType::COMPOSITE,
        false => ChecksumType::FULL_OBJECT,
    })
}

/// The checksum that a multipart upload was begun with.
#[derive(Clone, Copy)]
pub struct Scheme {
    pub algorithm: Algorithm,
    pub is_composite: bool,
}

impl Scheme {
    pub fn new(
        algorithm: Option<Algorithm>,
        kind: Option<&ChecksumType>,
    ) -> S3Result<Option<Self>> {
        use Algorithm::{Crc32, Crc32c, Crc64Nvme, Sha1, Sha256};
        let (algorithm, is_composite) = match (algorithm, kind.map(ChecksumType::as_str)) {
            (None, None) => return Ok(None),
            (Some(Crc64Nvme), None) => (Crc64Nvme, false),
            (Some(crc @ (Crc32 | Crc32c | Crc64Nvme)), Some(ChecksumType::FULL_OBJECT)) => {
                (crc, false)
            }
            (
                Some(other @ (Crc32 | Crc32c | Sha1 | Sha256)),
                None | Some(ChecksumType::COMPOSITE),
            ) => (other, true),
            _ => {
                return Err(s3_error!(
                    InvalidRequest,
                    "FULL_OBJECT takes a CRC as its algorithm, and COMPOSITE any but CRC64NVME"
                ));
            }
        };
        Ok(Some(Self { algorithm, is_composite }))
    }

    pub fn kind(self) -> ChecksumType {
        kind(self.is_composite)
    }

    /// The checksum of these parts' checksums.
    pub fn compose(self, parts: &[&Sums]) -> Option<String> {
        let mut hasher = hasher(&[self.algorithm].into());
        for part in parts {
            hasher.update(&BASE64.decode(part.0.get(&self.algorithm)?.as_bytes()).ok()?);
        }
        let sum = sums_in!(hasher.finalize()).0.remove(&self.algorithm)?;
        Some(format!("{sum}-{}", parts.len()))
    }
}
