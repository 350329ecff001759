//! What S3 keeps with an object, as Ghostor's metadata. Pairs without the prefix are the user's own,
//! so `ghostor put --meta` and `x-amz-meta-` meet.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ghostor_sdk::{Metadata, ObjectId, Version};
use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{self, ETag, Timestamp};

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

/// What a copy takes along.
pub fn without_content_facts(mut metadata: Metadata) -> Metadata {
    metadata.retain(|key, _| key != ETAG && key != MODIFIED);
    metadata
}

/// The stored headers. Another writer may have stored anything, so what is no header is left out.
pub fn headers(metadata: &Metadata, with_checksums: bool) -> HeaderMap {
    let header = |(key, value): (&String, &String)| {
        let name = match key.strip_prefix(PREFIX) {
            None => format!("x-amz-meta-{key}"),
            Some(name) if KEPT_HEADERS.contains(&name) => name.into(),
            Some(name) if with_checksums && name.starts_with("x-amz-checksum-") => name.into(),
            Some(_) => return None,
        };
        Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?))
    };
    let mut headers: HeaderMap = metadata.iter().filter_map(header).collect();
    headers.entry("content-type").or_insert(HeaderValue::from_static("binary/octet-stream"));
    headers
}

/// An object that was written some other way gets one that changes with it, and that has a dash so
/// that no client takes it for an MD5.
pub fn etag(object: ObjectId, version: Version, metadata: &Metadata) -> ETag {
    let is_plain = |tag: &&String| tag.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
    let made_up =
        || format!("{}-1", hex::encode(Md5::checksum(format!("{object}/{version}").as_bytes())));
    ETag::Strong(metadata.get(ETAG).filter(is_plain).cloned().unwrap_or_else(made_up))
}

/// Ghostor itself records no time, so an object that was written some other way is from 1970.
pub fn modified(metadata: &Metadata) -> Timestamp {
    let seconds: u64 = metadata.get(MODIFIED).and_then(|text| text.parse().ok()).unwrap_or(0);
    (UNIX_EPOCH + Duration::from_secs(seconds.min(LATEST_SECOND))).into()
}

pub fn now() -> String {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().to_string()
}
