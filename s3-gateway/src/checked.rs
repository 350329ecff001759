//! Content that is hashed on its way through. If it is not what the client said, its reader fails
//! instead of ending, so nothing is committed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use hyper::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{ETag, StreamingBlob};
use s3s::{S3Result, TrailingHeaders, s3_error};

use crate::checksums::{self, Algorithm, Sums, sums_in};

pub type Pieces = BoxStream<'static, io::Result<Bytes>>;

/// What a request says of its content.
#[derive(Default)]
pub struct Claims {
    pub len: Option<u64>,
    pub md5: Option<String>,
    /// To be worked out, though the request gives no value to compare with.
    pub wanted: BTreeSet<Algorithm>,
    /// `None` for one that is to come in the trailer.
    checksums: BTreeMap<Algorithm, Option<String>>,
    trailer: Option<TrailingHeaders>,
}

/// What the content turned out to be.
#[derive(Clone)]
pub struct Digests {
    pub len: u64,
    pub md5: [u8; 16],
    /// Those that the client asked for.
    pub sums: Sums,
}

impl Claims {
    pub fn of(headers: &HeaderMap, trailer: Option<TrailingHeaders>) -> S3Result<Self> {
        let text = |name: &str| {
            headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        let mut checksums: BTreeMap<_, _> = Algorithm::ALL
            .into_iter()
            .filter_map(|algorithm| Some((algorithm, Some(text(&algorithm.header())?))))
            .collect();
        for announced in text("x-amz-trailer").iter().flat_map(|names| names.split(',')) {
            let known = Algorithm::ALL
                .into_iter()
                .find(|algorithm| announced.trim().eq_ignore_ascii_case(&algorithm.header()));
            checksums.insert(
                known.ok_or_else(|| s3_error!(NotImplemented, "an unknown trailer"))?,
                None,
            );
        }
        let wanted = Algorithm::wanted_in(headers)?.into_iter().collect();
        Ok(Self { checksums, wanted, trailer, ..Self::default() })
    }

    /// Compares with a checksum of parts' checksums, which some clients give without their number.
    pub fn settle(&mut self, composite: &Sums) -> S3Result<()> {
        for (algorithm, sum) in &composite.0 {
            self.wanted.remove(algorithm);
            let Some(claimed) = self.checksums.remove(algorithm).flatten() else { continue };
            if claimed != *sum && Some(&*claimed) != sum.split('-').next() {
                return Err(s3_error!(
                    BadDigest,
                    "the parts do not make that {}",
                    algorithm.header()
                ));
            }
        }
        Ok(())
    }

    /// The digests are set by the time that the pieces have ended without an error.
    pub fn check(self, pieces: Pieces) -> (Pieces, Arc<OnceLock<Digests>>) {
        let others =
            checksums::hasher(&self.checksums.keys().chain(&self.wanted).copied().collect());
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
            (self.claims, self.len, self.md5.finalize(), sums_in!(self.others.finalize()));
        if claims.len.is_some_and(|claimed| claimed != len) {
            return Err(s3_error!(
                IncompleteBody,
                "the content has {len} bytes, and not as many as was said"
            ));
        }
        if claims.md5.is_some_and(|claimed| claimed.trim() != data_encoding::BASE64.encode(&md5)) {
            return Err(s3_error!(BadDigest, "the content does not have that Content-MD5"));
        }
        let trailer = claims.trailer.and_then(|trailer| trailer.take()).unwrap_or_default();
        for (algorithm, claimed) in claims.checksums {
            let name = algorithm.header();
            let claimed = claimed.or_else(|| Some(trailer.get(&name)?.to_str().ok()?.to_owned()));
            if claimed.as_deref().map(str::trim) != sums.0.get(&algorithm).map(String::as_str) {
                return Err(s3_error!(BadDigest, "the content does not have that {name}"));
            }
        }
        self.outcome.get_or_init(|| Digests { len, md5, sums });
        Ok(())
    }
}

impl Digests {
    pub fn etag(&self) -> ETag {
        ETag::Strong(hex::encode(self.md5))
    }
}

pub fn pieces_of(body: Option<StreamingBlob>) -> Pieces {
    let broken = |error| io::Error::other(s3_error!(IncompleteBody, "the body failed: {error}"));
    stream::iter(body).flatten().map_err(broken).boxed()
}
