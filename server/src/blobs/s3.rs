//! Blobs as objects in an S3 store. It needs no conditional write, and relies on no checksum of
//! the store's: names are never used twice, and readers check every chunk.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::{BackoffConfig, ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use percent_encoding::percent_decode_str;
use url::Url;

use super::{BlobId, Blobs};
use crate::node::{millis, now};
use crate::problems::root_cause;

/// For so long after an answer, the store is taken to be there.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
/// Clients retry too, and hold less of the server's memory meanwhile.
const RETRIES: usize = 2;
const RETRY_WITHIN: Duration = Duration::from_secs(10);

pub struct S3Blobs {
    store: AmazonS3,
    bucket: String,
    prefix: Path,
    /// `None` after a failure.
    last_answer: Mutex<Option<Instant>>,
}

impl S3Blobs {
    /// What the URL leaves out comes from the `AWS_` variables. Nothing is sent yet.
    pub fn open(url: &str) -> io::Result<Self> {
        Self::configure(url, AmazonS3Builder::from_env())
            .map_err(|why| io::Error::other(format!("bad S3 URL: {why}")))
    }

    /// No error here quotes the URL, since any piece may be of a secret key.
    fn configure(url: &str, mut builder: AmazonS3Builder) -> Result<Self, &'static str> {
        let expected =
            "expected s3://KEY:SECRET@BUCKET/PREFIX?endpoint=URL, with any / in the secret as %2F";
        let url = Url::parse(url).map_err(|_| expected)?;
        let is_plain =
            url.port().is_none() && url.fragment().is_none() && !url.path().contains('@');
        let bucket = url.host_str().filter(|_| is_plain).ok_or(expected)?.to_owned();
        let prefix = Path::from_url_path(url.path()).map_err(|_| "its prefix is no path")?;
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        match (url.username(), url.password()) {
            ("", None) => {}
            (key, Some(secret)) => {
                builder = builder
                    .with_access_key_id(decoded(key))
                    .with_secret_access_key(decoded(secret));
            }
            _ => return Err(expected),
        }
        let mut may_assume_role = false;
        for (name, value) in url.query_pairs() {
            match (&*name, &*value) {
                ("endpoint", _) => {
                    builder = builder.with_config(AmazonS3ConfigKey::S3Endpoint, value)
                }
                ("region", _) => builder = builder.with_region(value),
                ("credentials", "role") => may_assume_role = true,
                _ => return Err("its options are `endpoint`, `region` and `credentials=role`"),
            }
        }
        let setting = |key| builder.get_config_value(&key);
        // Without a key, the client would ask a cloud's metadata address for one.
        match setting(AmazonS3ConfigKey::AccessKeyId) {
            None if !may_assume_role => {
                return Err("it has no key; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
            }
            _ => {}
        }
        // The client puts these in headers, and panics over what cannot be there.
        let in_headers =
            [AmazonS3ConfigKey::AccessKeyId, AmazonS3ConfigKey::Token, AmazonS3ConfigKey::Region];
        let mut texts = in_headers.into_iter().filter_map(setting);
        if !texts.all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err("its key, token or region has a blank or an odd character in it");
        }
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let region = setting(AmazonS3ConfigKey::Region).unwrap_or_default();
        if !bucket.bytes().chain(region.bytes()).all(is_name) {
            return Err(
                "a bucket or a region has only letters, digits, dots, dashes and underscores",
            );
        }
        let endpoint =
            setting(AmazonS3ConfigKey::S3Endpoint).or(setting(AmazonS3ConfigKey::Endpoint));
        if let Some(endpoint) = endpoint {
            let is_usable = |url: &ghostor_io::WebUrl| {
                !endpoint.contains(['?', '#']) && url.endpoint.port() > 0
            };
            let parsed = endpoint.parse().ok().filter(is_usable);
            parsed.ok_or("its endpoint must be http://HOST[:PORT] or https://HOST[:PORT]")?;
            let endpoint = endpoint.trim();
            builder = builder.with_allow_http(endpoint.starts_with("http://"));
            builder = builder.with_config(AmazonS3ConfigKey::S3Endpoint, endpoint);
        }
        let backoff = BackoffConfig::default();
        let retry = RetryConfig { backoff, max_retries: RETRIES, retry_timeout: RETRY_WITHIN };
        let builder =
            builder.with_bucket_name(&bucket).with_retry(retry).with_disable_bulk_delete(true);
        let store =
            builder.build().map_err(|_| "its key has no secret, or an `AWS_` variable is bad")?;
        Ok(Self { store, bucket, prefix, last_answer: Mutex::default() })
    }

    fn path(&self, within: impl ToString) -> Path {
        self.prefix.parts().chain(Path::from(within.to_string()).parts()).collect()
    }

    /// Notes whether the store is there, and gives an error that quotes none of its answer but the
    /// code: the rest can repeat the request, with its token.
    fn answered<T>(&self, result: object_store::Result<T>) -> io::Result<T> {
        let result = result.map_err(|error| {
            let said = root_cause(&error);
            let code = said.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
            let kind = match code {
                Some(("NoSuchKey", _)) => ErrorKind::NotFound,
                Some(("InvalidRange", _)) => ErrorKind::UnexpectedEof,
                _ => ErrorKind::NotConnected,
            };
            let cause =
                code.map_or(said.split(['<', '\n']).next().unwrap_or_default(), |(code, _)| code);
            let cause = ghostor_proto::text::Inert(cause);
            io::Error::new(kind, format!("the S3 bucket `{}`: {cause}", self.bucket))
        });
        let is_away = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotConnected);
        *self.last_answer.lock().unwrap_or_else(PoisonError::into_inner) =
            (!is_away).then(Instant::now);
        result
    }
}

#[async_trait]
impl Blobs for S3Blobs {
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()> {
        self.answered(self.store.put(&self.path(blob), pieces.into_iter().collect()).await)
            .map(drop)
    }

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes> {
        let (path, wanted) = (self.path(blob), range.start as u64..range.end as u64);
        let bytes = self.answered(self.store.get_range(&path, wanted).await)?;
        if bytes.len() == range.len() { Ok(bytes) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    async fn list(&self, shard: u8, age: Duration) -> io::Result<Vec<BlobId>> {
        let written_by = now().saturating_sub(millis(age)) as i64;
        let old_blob = |object: ObjectMeta| {
            let blob = BlobId::in_shard(shard, object.location.filename()?.as_bytes())?;
            let is_old = age.is_zero() || object.last_modified.timestamp_millis() <= written_by;
            (is_old && object.location == self.path(blob)).then_some(blob)
        };
        let listed = self.store.list(Some(&self.path(hex::encode([shard]))));
        self.answered(
            listed
                .try_filter_map(|object| std::future::ready(Ok(old_blob(object))))
                .try_collect()
                .await,
        )
    }

    async fn delete(&self, blob: BlobId) -> io::Result<()> {
        match self.answered(self.store.delete(&self.path(blob)).await) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    async fn is_empty(&self) -> io::Result<bool> {
        Ok(self.answered(self.store.list(Some(&self.prefix)).next().await.transpose())?.is_none())
    }

    fn is_known_reachable(&self) -> bool {
        let last_answer = self.last_answer.lock().unwrap_or_else(PoisonError::into_inner);
        last_answer.is_some_and(|at| at.elapsed() < TRUSTED_FOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn configure(rest: &str) -> Result<S3Blobs, &'static str> {
        S3Blobs::configure(&format!("s3://{rest}"), AmazonS3Builder::new())
    }

    #[test]
    fn a_url_gives_the_bucket_and_the_prefix() {
        let blobs = configure("key:a%2Fb@bucket/x/y/?endpoint=http://127.0.0.1:1").unwrap();
        assert_eq!(blobs.path(BlobId([1; 16])).as_ref(), format!("x/y/01/{}", "01".repeat(15)));
        assert_eq!(blobs.bucket, "bucket");
    }

    #[test]
    fn a_url_that_would_ask_for_a_role_unbidden_or_break_a_request_is_refused() {
        assert!(configure("bucket").err().unwrap().contains("no key"));
        let logins =
            ["key:a/b@bucket", "key:1/b@bucket", "key@bucket", "k%0Ay:s@bucket", "k:s@b%20t"];
        let options = ["endpoint=ftp://a", "endpoint=http://a b", "region=a/b", "secret=x"];
        let options = options.map(|option| format!("key:secret@bucket?{option}"));
        for rest in options.iter().map(String::as_str).chain(logins) {
            assert!(configure(rest).is_err(), "{rest}");
        }
    }
}
