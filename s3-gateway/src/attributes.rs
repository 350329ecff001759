//! What S3 keeps with an object, as Ghostor's metadata. Pairs without the prefix are the user's own,
//! so `ghostor put --meta` and `x-amz-meta-` meet.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ghostor_sdk::Metadata;
use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{self, ETag, Timestamp, TimestampFormat};

use crate::checksums::{Algorithm, Sums};

/// No header's name has a colon.
const PREFIX: &str = "s3:";
pub const ETAG: &str = "s3:etag";
pub const MODIFIED: &str = "s3:modified";
const KEPT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
/// The last second of the year 9999. A writer chooses the time, and a later one would not convert.
const LATEST_SECOND: u64 = 253_402_300_799;

/// What S3 says of an object.
#[derive(Clone)]
pub struct Info {
    pub size: u64,
    pub metadata: Metadata,
    pub etag: ETag,
    pub modified: Timestamp,
}

impl Info {
    /// Content that was written some other way gets an ETag from its `identity`, with a dash so that
    /// no client takes that for an MD5.
    pub fn new(size: u64, metadata: Metadata, identity: &str, written: Option<SystemTime>) -> Self {
        let is_plain =
            |tag: &&String| tag.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
        let made_up = || format!("{}-1", hex::encode(Md5::checksum(identity.as_bytes())));
        let etag =
            ETag::Strong(metadata.get(ETAG).filter(is_plain).cloned().unwrap_or_else(made_up));
        Self { size, metadata, etag, modified: in_whole_seconds(written).into() }
    }
}

pub fn key_for(header: &str) -> String {
    format!("{PREFIX}{header}")
}

pub fn of_request(headers: &HeaderMap, user: Option<dto::Metadata>) -> Metadata {
    let kept = KEPT_HEADERS.iter().filter_map(|&name| {
        let value = String::from_utf8_lossy(headers.get(name)?.as_bytes());
        // That one describes the request, and not the object.
        let parts = value.split(',').filter(|part| part.trim() != "aws-chunked");
        Some((key_for(name), parts.collect::<Vec<_>>().join(",").trim().to_owned()))
    });
    user.into_iter().flatten().chain(kept.filter(|(_, value)| !value.is_empty())).collect()
}

/// What a copy takes along, and what is said of the content itself.
pub fn apart_from_content_facts(metadata: &Metadata) -> (Metadata, Metadata) {
    let checksum = key_for("x-amz-checksum-");
    let pairs = metadata.clone().into_iter();
    pairs.partition(|(key, _)| key != ETAG && key != MODIFIED && !key.starts_with(&checksum))
}

pub fn sums(metadata: &Metadata) -> Sums {
    let stored = |algorithm: Algorithm| {
        let sum = metadata.get(&key_for(&algorithm.header()))?;
        sum.bytes().all(|byte| byte.is_ascii_graphic()).then(|| (algorithm, sum.clone()))
    };
    Sums(Algorithm::ALL.into_iter().filter_map(stored).collect())
}

/// The stored headers. Another writer may have stored anything, so what is no header is left out.
pub fn headers(metadata: &Metadata) -> HeaderMap {
    let header = |name: &&'static str| {
        let value = HeaderValue::from_bytes(metadata.get(&key_for(name))?.as_bytes()).ok()?;
        Some((HeaderName::from_static(name), value))
    };
    let mut headers: HeaderMap = KEPT_HEADERS.iter().filter_map(header).collect();
    headers.entry("content-type").or_insert(HeaderValue::from_static("binary/octet-stream"));
    headers
}

/// The user's own pairs, and how many more have a key that no header can carry. `s3s` encodes a
/// value that is not ASCII by RFC 2047, as S3 does.
pub fn of_user(metadata: &Metadata) -> (Option<dto::Metadata>, Option<i32>) {
    let own = || metadata.iter().filter(|(key, _)| !key.starts_with(PREFIX));
    let carried: dto::Metadata = own()
        .filter_map(|(key, value)| {
            Some((HeaderName::try_from(key).ok()?.to_string(), value.clone()))
        })
        .collect();
    let missing = (own().count() - carried.len()) as i32;
    (Some(carried), (missing > 0).then_some(missing))
}

/// `None` unless the object was uploaded in parts.
pub fn part_count(metadata: &Metadata) -> Option<i32> {
    metadata.get(ETAG)?.split_once('-')?.1.parse().ok()
}

/// A gateway's own note comes first, since older clients keep that one and drop the SDK's.
pub fn written_at(metadata: &Metadata, recorded: Option<SystemTime>) -> Option<SystemTime> {
    metadata.get(MODIFIED).and_then(|seconds| time_in(seconds)).or(recorded)
}

/// S3 has no way to say that the time is unknown, so that is 1970.
pub fn in_whole_seconds(time: Option<SystemTime>) -> SystemTime {
    time.and_then(|time| time_in(&in_seconds(time))).unwrap_or(UNIX_EPOCH)
}

pub fn time_in(seconds: &str) -> Option<SystemTime> {
    Some(UNIX_EPOCH + Duration::from_secs(LATEST_SECOND.min(seconds.parse().ok()?)))
}

pub fn in_seconds(time: SystemTime) -> String {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().to_string()
}

pub fn http_date(time: &Timestamp) -> Option<String> {
    let mut date = Vec::new();
    time.format(TimestampFormat::HttpDate, &mut date).ok()?;
    String::from_utf8(date).ok()
}
