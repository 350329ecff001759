//! Blobs as objects in an S3 store. It needs no conditional write, and relies on no checksum of
//! the store's: names are never used twice, and readers check every chunk.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, AwsCredential};
use object_store::path::Path;
use object_store::{
    BackoffConfig, ObjectMeta, ObjectStore, ObjectStoreExt, PutPayload, RetryConfig,
    StaticCredentialProvider,
};
use percent_encoding::percent_decode_str;
use url::Url;

use super::{BlobId, Blobs, refuses_writes};
use crate::clock::{millis, now};
use crate::error::root_cause;

/// For so long after an answer, the store is taken to be there.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
/// Clients retry too, and hold less of the server's memory meanwhile.
const RETRIES: usize = 2;
const RETRY_WITHIN: Duration = Duration::from_secs(10);
/// The name of the object that shows whether the bucket takes writes.
const PROBE: &str = "probe";

pub struct S3Blobs {
    store: AmazonS3,
    bucket: String,
    prefix: Path,
    /// `None` after a failure.
    last_answer: Mutex<Option<Instant>>,
    /// When the last write ended, and why it failed if it did.
    last_write: Mutex<Option<(Instant, Option<String>)>>,
    /// Held while a probe is written, so that many who ask cause one.
    probing: tokio::sync::Mutex<()>,
    is_versioned: AtomicBool,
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
        let mut token = builder.get_config_value(&AmazonS3ConfigKey::Token);
        match (url.username(), url.password()) {
            ("", None) => {}
            (key, Some(secret)) => {
                let (key_id, secret_key) = (decoded(key), decoded(secret));
                // A session's token belongs to the key that the environment has with it.
                let its_key = builder.get_config_value(&AmazonS3ConfigKey::AccessKeyId);
                token = token.filter(|_| its_key.as_ref() == Some(&key_id));
                builder = builder.with_access_key_id(&key_id);
                let login = AwsCredential { key_id, secret_key, token: token.clone() };
                builder = builder.with_credentials(Arc::new(StaticCredentialProvider::new(login)));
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
        let in_headers = [AmazonS3ConfigKey::AccessKeyId, AmazonS3ConfigKey::Region];
        let mut texts = in_headers.into_iter().filter_map(setting).chain(token);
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
        Ok(Self {
            store,
            bucket,
            prefix,
            last_answer: Mutex::default(),
            last_write: Mutex::default(),
            probing: tokio::sync::Mutex::default(),
            is_versioned: AtomicBool::new(false),
        })
    }

    async fn write(&self, path: &Path, payload: PutPayload) -> io::Result<()> {
        let written = self.answered(self.store.put(path, payload).await);
        *self.last_write.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((Instant::now(), written.as_ref().err().map(ToString::to_string)));
        // "null" is the version of an object in a bucket whose versioning is suspended.
        let is_versioned = written?.version.is_some_and(|version| version != "null");
        if !self.is_versioned.swap(is_versioned, Ordering::Relaxed)
            && let Some(warning) = self.warning()
        {
            tracing::warn!("{warning}");
        }
        Ok(())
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
        self.write(&self.path(blob), pieces.into_iter().collect()).await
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
        let probe = self.path(PROBE);
        let listed = self.store.list(Some(&self.prefix));
        let mut others = listed.try_filter(|object| std::future::ready(object.location != probe));
        Ok(self.answered(others.next().await.transpose())?.is_none())
    }

    async fn try_writing(&self, age: Duration) -> io::Result<()> {
        let asked = Instant::now();
        let _alone = self.probing.lock().await;
        let last = self.last_write.lock().unwrap_or_else(PoisonError::into_inner).clone();
        match last.map(|(at, failure)| (asked.saturating_duration_since(at), failure)) {
            Some((since, None)) if since <= age => return Ok(()),
            Some((since, Some(cause))) if since <= age.min(TRUSTED_FOR) => {
                return Err(refuses_writes(cause));
            }
            _ => {}
        }
        let probe = self.path(PROBE);
        self.write(&probe, PutPayload::from_static(b"?")).await.map_err(refuses_writes)?;
        match self.answered(self.store.delete(&probe).await) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(io::Error::other(format!("content cannot be deleted: {error}")))
            }
            _ => Ok(()),
        }
    }

    fn warning(&self) -> Option<String> {
        self.is_versioned.load(Ordering::Relaxed).then(|| {
            format!(
                "the S3 bucket `{}` keeps versions, so deleted content stays in it; turn versioning \
                 off, or have a lifecycle rule remove old versions",
                self.bucket
            )
        })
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
