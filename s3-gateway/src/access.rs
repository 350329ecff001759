//! Lets in only what is signed with SigV4, and asks for nothing that would be silently left out.

use async_trait::async_trait;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue, IF_RANGE};
use hyper::{HeaderMap, Method, Request};
use s3s::access::{S3Access, S3AccessContext};
use s3s::{S3Result, s3_error};

use crate::defaults;
use crate::query::{FromQuery, Query};

const LONGEST_EXPIRY_SECONDS: u64 = 7 * 24 * 3600;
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
    "max-parts",
    "metadata-directive",
    "mp-object-size",
    "object-attributes",
    "part-number-marker",
    "sdk-checksum-algorithm",
    "trailer",
    "user-agent",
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
        let FromQuery(from_query) = request.extensions_mut().remove().unwrap_or_default();
        let query = Query::parse(request.uri().query());
        let signed =
            signed_headers(request.headers(), &query).filter(|_| request.credentials().is_some());
        let signed = signed
            .ok_or_else(|| s3_error!(AccessDenied, "every request must be signed with SigV4"))?;
        let is_short =
            |expiry: &&str| expiry.parse().is_ok_and(|s: u64| s <= LONGEST_EXPIRY_SECONDS);
        if !query.values("X-Amz-Expires").iter().all(is_short) {
            return Err(s3_error!(
                AuthorizationQueryParametersError,
                "X-Amz-Expires may be {LONGEST_EXPIRY_SECONDS} seconds at most, which is seven days"
            ));
        }

        let unknown = |name: &str| {
            s3_error!(NotImplemented, "this gateway does not do `{}`", name.escape_debug())
        };
        for (name, value) in request.headers() {
            let Some(wish) = name.as_str().strip_prefix("x-amz-") else { continue };
            // Or whoever has a URL for one upload could add a header that makes it a copy of anything.
            let is_signed = from_query.contains(name) || signed.split(';').any(|one| name == one);
            if wish != "content-sha256" && !is_signed {
                return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
            }
            let is_default = defaults::holds_anyway(wish, value.as_bytes());
            if !(HEADERS.contains(&wish) || wish.starts_with("meta-") || is_default) {
                return Err(unknown(name.as_str()));
            }
        }
        if request.headers().contains_key(IF_RANGE) {
            return Err(unknown("If-Range"));
        }
        // `s3s` takes a request with a subresource that it does not know for the plain operation.
        let Some(own) = parameters_of(request.s3_op().name()) else { return Ok(()) };
        let is_own = |name: &&str| own.split_whitespace().any(|own| own == *name);
        query.plain_names().find(|name| !is_own(name)).map_or(Ok(()), |name| Err(unknown(name)))
    }
}

/// `None` unless there is one signature, and that is SigV4. `s3s` has checked it, but takes SigV2 too.
fn signed_headers<'a>(headers: &'a HeaderMap, query: &'a Query) -> Option<&'a str> {
    let values = |name| query.values(name);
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

/// `None` for an operation that is refused anyway, or that is about a setting and changes nothing.
fn parameters_of(operation: &str) -> Option<&'static str> {
    Some(match operation {
        "CreateBucket" | "HeadBucket" | "DeleteBucket" | "PutObject" | "CopyObject" => "",
        "DeleteObject" => "versionId",
        "GetObject" | "HeadObject" => {
            "versionId partNumber response-cache-control response-content-disposition response-content-encoding \
             response-content-language response-content-type response-expires"
        }
        "GetBucketLocation" => "location",
        "ListBuckets" => "prefix max-buckets continuation-token bucket-region",
        "GetObjectAttributes" => "attributes versionId",
        "GetObjectTagging" | "PutObjectTagging" | "DeleteObjectTagging" => "tagging versionId",
        "GetObjectAcl" | "PutObjectAcl" => "acl versionId",
        "ListObjectVersions" => {
            "versions prefix delimiter encoding-type key-marker version-id-marker max-keys"
        }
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
