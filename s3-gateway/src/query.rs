//! A request's query, in which an `x-amz-` parameter counts as its header.

use hyper::Request;
use hyper::header::{HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use s3s::{S3Result, s3_error};

/// They make up a URL's signature, and stand for no header.
const OF_THE_SIGNATURE: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
];
/// The JavaScript SDK signs these into a URL for an upload: the checksum of the content that it
/// has at that time, which is none.
const NO_CONTENT_YET: [(&str, &str); 2] =
    [("x-amz-checksum-crc32", "AAAAAA=="), ("x-amz-sdk-checksum-algorithm", "CRC32")];

pub struct Query(Vec<(String, String)>);

/// The headers that the query has given. A signature always covers the query.
#[derive(Clone, Default)]
pub struct FromQuery(pub Vec<HeaderName>);

impl Query {
    /// As `s3s` does for the signature, so that two spellings which sign alike also mean the same.
    pub fn parse(query: Option<&str>) -> Self {
        let decoded = |text: &str| {
            percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned()
        };
        let pairs = query.unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        Self(pairs.map(|(name, value)| (decoded(name), decoded(value))).collect())
    }

    pub fn values(&self, wanted: &str) -> Vec<&str> {
        self.pairs().filter(|(name, _)| *name == wanted).map(|(_, value)| value).collect()
    }

    /// Those that are the operation's own.
    pub fn plain_names(&self) -> impl Iterator<Item = &str> {
        self.pairs().map(|(name, _)| name).filter(|name| !is_amz(name) && *name != "x-id")
    }

    fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let has_no_content_yet =
            NO_CONTENT_YET.iter().all(|pair| self.pairs().any(|given| given == *pair));
        self.pairs().filter(move |pair @ (name, value)| {
            let says_nothing = (has_no_content_yet && *pair == NO_CONTENT_YET[0])
                || (name.eq_ignore_ascii_case("x-amz-content-sha256")
                    && *value == "UNSIGNED-PAYLOAD");
            is_amz(name) && !OF_THE_SIGNATURE.contains(name) && !says_nothing
        })
    }

    fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

fn is_amz(name: &str) -> bool {
    name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"))
}

/// Goes ahead of `s3s`, which reads only headers, and leaves the query for it to check.
pub fn copy_to_headers<B>(request: &mut Request<B>) -> S3Result<()> {
    let mut copied = FromQuery::default();
    for (name, value) in Query::parse(request.uri().query()).headers() {
        let refuse = |why| s3_error!(InvalidArgument, "`{}` {why}", name.escape_debug());
        let (Ok(header), Ok(value)) =
            (HeaderName::try_from(name), HeaderValue::from_bytes(value.as_bytes()))
        else {
            return Err(refuse("or its value cannot stand in a header"));
        };
        if request.headers().get_all(&header).iter().any(|other| *other != value) {
            return Err(refuse("is given twice, with different values"));
        }
        request.headers_mut().try_insert(&header, value).map_err(|_| refuse("is one too many"))?;
        copied.0.push(header);
    }
    request.extensions_mut().insert(copied);
    Ok(())
}
