//! Content that is hashed on its way through. If it is not what the client said, its reader fails
//! instead of ending, so nothing is committed.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use hyper::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::StreamingBlob;
use s3s::{S3Result, TrailingHeaders, s3_error};

pub type Pieces = BoxStream<'static, io::Result<Bytes>>;

const CHECKSUM_HEADERS: [&str; 5] = [
    "x-amz-checksum-crc32",
    "x-amz-checksum-crc32c",
    "x-amz-checksum-crc64nvme",
    "x-amz-checksum-sha1",
    "x-amz-checksum-sha256",
];

/// What a request says of its content.
#[derive(Default)]
pub struct Claims {
    pub len: Option<u64>,
    pub md5: Option<String>,
    /// By header. `None` for one that is to come in the trailer.
    checksums: BTreeMap<&'static str, Option<String>>,
    trailer: Option<TrailingHeaders>,
}

/// What the content turned out to be.
#[derive(Clone)]
pub struct Digests {
    pub len: u64,
    pub md5: [u8; 16],
    /// Those that the client asked for, by header.
    pub checksums: BTreeMap<&'static str, String>,
}

impl Claims {
    pub fn of(headers: &HeaderMap, trailer: Option<TrailingHeaders>) -> S3Result<Self> {
        let text = |name| {
            headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        let mut checksums: BTreeMap<_, _> = CHECKSUM_HEADERS
            .into_iter()
            .filter_map(|name| Some((name, Some(text(name)?))))
            .collect();
        for announced in text("x-amz-trailer").iter().flat_map(|names| names.split(',')) {
            let known = CHECKSUM_HEADERS
                .into_iter()
                .find(|name| announced.trim().eq_ignore_ascii_case(name));
            checksums.insert(
                known.ok_or_else(|| s3_error!(NotImplemented, "an unknown trailer"))?,
                None,
            );
        }
        Ok(Self { checksums, trailer, ..Self::default() })
    }

    /// The digests are set by the time that the pieces have ended without an error.
    pub fn check(self, pieces: Pieces) -> (Pieces, Arc<OnceLock<Digests>>) {
        let [crc32, crc32c, crc64nvme, sha1, sha256] =
            CHECKSUM_HEADERS.map(|name| self.checksums.contains_key(name));
        let others = ChecksumHasher {
            crc32: crc32.then(Checksum::new),
            crc32c: crc32c.then(Checksum::new),
            crc64nvme: crc64nvme.then(Checksum::new),
            sha1: sha1.then(Checksum::new),
            sha256: sha256.then(Checksum::new),
        };
        let outcome = Arc::<OnceLock<Digests>>::default();
        let tally =
            Tally { claims: self, len: 0, md5: Md5::new(), others, outcome: outcome.clone() };
        let next = |(mut pieces, mut tally): (Pieces, Tally)| async move {
            let Some(piece) = pieces.try_next().await? else {
                return tally.finish().map(|()| None).map_err(io::Error::other);
            };
            tally.len += piece.len() as u64;
            tally.md5.update(&piece);
            tally.others.update(&piece);
            Ok(Some((piece, (pieces, tally))))
        };
        (stream::try_unfold((pieces, tally), next).fuse().boxed(), outcome)
    }
}

struct Tally {
    claims: Claims,
    len: u64,
    md5: Md5,
    others: ChecksumHasher,
    outcome: Arc<OnceLock<Digests>>,
}

impl Tally {
    fn finish(self) -> S3Result<()> {
        let (claims, len, md5, sums) =
            (self.claims, self.len, self.md5.finalize(), self.others.finalize());
        if claims.len.is_some_and(|claimed| claimed != len) {
            return Err(s3_error!(
                IncompleteBody,
                "the content has {len} bytes, and not as many as was said"
            ));
        }
        if claims.md5.is_some_and(|claimed| claimed.trim() != data_encoding::BASE64.encode(&md5)) {
            return Err(s3_error!(BadDigest, "the content does not have that Content-MD5"));
        }
        let found = [
            sums.checksum_crc32,
            sums.checksum_crc32c,
            sums.checksum_crc64nvme,
            sums.checksum_sha1,
            sums.checksum_sha256,
        ];
        let checksums: BTreeMap<_, _> = CHECKSUM_HEADERS
            .into_iter()
            .zip(found)
            .filter_map(|(name, sum)| Some((name, sum?)))
            .collect();
        let trailer = claims.trailer.and_then(|trailer| trailer.take()).unwrap_or_default();
        for (name, claimed) in claims.checksums {
            let claimed = claimed.or_else(|| Some(trailer.get(name)?.to_str().ok()?.to_owned()));
            if claimed.as_deref().map(str::trim) != checksums.get(name).map(String::as_str) {
                return Err(s3_error!(BadDigest, "the content does not have that {name}"));
            }
        }
        self.outcome.get_or_init(|| Digests { len, md5, checksums });
        Ok(())
    }
}

impl Digests {
    pub fn headers(&self) -> HeaderMap {
        let header =
            |(name, sum): (&&'static str, &String)| Some((name.parse().ok()?, sum.parse().ok()?));
        self.checksums.iter().filter_map(header).collect()
    }
}

pub fn pieces_of(body: Option<StreamingBlob>) -> Pieces {
    let broken = |error| io::Error::other(s3_error!(IncompleteBody, "the body failed: {error}"));
    stream::iter(body).flatten().map_err(broken).boxed()
}
