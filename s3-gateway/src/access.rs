//! Lets in only what is signed with SigV4, and asks for nothing that would be silently left out.

use std::borrow::Cow;

use async_trait::async_trait;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue, IF_RANGE};
use hyper::{HeaderMap, Method, Request};
use percent_encoding::percent_decode_str;
use s3s::access::{S3Access, S3AccessContext};
use s3s::{S3Result, s3_error};

/// The `x-amz-` headers that are carried out, besides `meta-`.
const HEADERS: &[&str] = &[
    "api-version",
    "checksum-algorithm",
    "checksum-crc32",
    "checksum-crc32c",
    "checksum-crc64nvme",
    "checksum-mode",
    "checksum-sha1",
    "checksum-sha256",
    "checksum-type",
    "content-sha256",
    "copy-source",
    "copy-source-if-match",
    "copy-source-if-modified-since",
    "copy-source-if-none-match",
    "copy-source-if-unmodified-since",
    "copy-source-range",
    "date",
    "decoded-content-length",
    "metadata-directive",
    "mp-object-size",
    "sdk-checksum-algorithm",
    "trailer",
    "user-agent",
];
/// Those that ask for what holds anyway.
const DEFAULTS: &[(&str, &str)] = &[("acl", "private"), ("storage-class", "STANDARD")];
const IN_ANY_QUERY: &[&str] = &[
    "X-Amz-Algorithm",
    "X-Amz-Content-Sha256",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
    "x-id",
];

pub struct Doorman;

/// `s3s` reads all of a form before it looks at any signature, so one is turned away ahead of it.
pub fn is_form<B>(request: &Request<B>) -> bool {
    let is_multipart = |kind: &HeaderValue| {
        kind.as_bytes().trim_ascii().to_ascii_lowercase().starts_with(b"multipart/")
    };
    request.method() == Method::POST
        && request.headers().get_all(CONTENT_TYPE).iter().any(is_multipart)
}

#[async_trait]
impl S3Access for Doorman {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy();
        let pairs =
            request.uri().query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        let query: Vec<Pair> = pairs
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
            .map(|(name, value)| (decoded(name), decoded(value)))
            .collect();
        let signed =
            signed_headers(request.headers(), &query).filter(|_| request.credentials().is_some());
        let signed = signed
            .ok_or_else(|| s3_error!(AccessDenied, "every request must be signed with SigV4"))?;

        let unknown = |name: &str| {
            s3_error!(NotImplemented, "this gateway does not do `{}`", name.escape_debug())
        };
        for (name, value) in request.headers() {
            let Some(wish) = name.as_str().strip_prefix("x-amz-") else { continue };
            // Or whoever has a URL for one upload could add a header that makes it a copy of anything.
            if wish != "content-sha256" && !signed.split(';').any(|signed| name == signed) {
                return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
            }
            let is_default = DEFAULTS.iter().any(|usual| wish == usual.0 && value == usual.1);
            if !(HEADERS.contains(&wish) || wish.starts_with("meta-") || is_default) {
                return Err(unknown(name.as_str()));
            }
        }
        if request.headers().contains_key(IF_RANGE) {
            return Err(unknown("If-Range"));
        }
        // `s3s` takes a request with a subresource that it does not know for the plain operation.
        let Some(own) = parameters_of(request.s3_op().name()) else { return Ok(()) };
        let mut names = query.iter().map(|(name, _)| &**name);
        names
            .find(|name| {
                !IN_ANY_QUERY.contains(name)
                    && !own.split(' ').any(|own| own == *name && !own.is_empty())
            })
            .map_or(Ok(()), |name| Err(unknown(name)))
    }
}

type Pair<'a> = (Cow<'a, str>, Cow<'a, str>);

/// `None` unless there is one signature, and that is SigV4. `s3s` has checked it, but takes SigV2 too.
fn signed_headers<'a>(headers: &'a HeaderMap, query: &'a [Pair]) -> Option<&'a str> {
    let values = |wanted: &str| {
        Vec::from_iter(query.iter().filter(|(name, _)| name == wanted).map(|(_, value)| &**value))
    };
    let authorization = Vec::from_iter(headers.get_all(AUTHORIZATION));
    match (&authorization[..], &values("X-Amz-SignedHeaders")[..], values("X-Amz-Signature").len())
    {
        _ if !values("Signature").is_empty() => None,
        ([], [listed], 1) => Some(listed),
        ([header], [], 0) => {
            let fields = header.to_str().ok()?.strip_prefix("AWS4-HMAC-SHA256 ")?;
            fields.split(',').find_map(|field| field.trim().strip_prefix("SignedHeaders="))
        }
        _ => None,
    }
}

/// `None` for an operation that is refused anyway.
fn parameters_of(operation: &str) -> Option<&'static str> {
    Some(match operation {
        "CreateBucket" | "HeadBucket" | "DeleteBucket" | "PutObject" | "CopyObject"
        | "HeadObject" | "DeleteObject" => "",
        "GetObject" => {
            "response-cache-control response-content-disposition response-content-encoding \
             response-content-language response-content-type response-expires"
        }
        "GetBucketLocation" => "location",
        "ListBuckets" => "prefix max-buckets",
        "ListObjects" => "prefix delimiter encoding-type marker max-keys",
        "ListObjectsV2" => {
            "list-type prefix delimiter encoding-type continuation-token start-after max-keys fetch-owner"
        }
        "DeleteObjects" => "delete",
        "CreateMultipartUpload" => "uploads",
        "UploadPart" | "UploadPartCopy" => "uploadId partNumber",
        "CompleteMultipartUpload" | "AbortMultipartUpload" => "uploadId",
        "ListParts" => "uploadId max-parts part-number-marker",
        "ListMultipartUploads" => {
            "uploads prefix delimiter encoding-type key-marker upload-id-marker max-uploads"
        }
        _ => return None,
    })
}
