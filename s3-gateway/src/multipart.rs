//! Multipart uploads. Parts wait on this machine, and Complete streams them out as one write.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use ghostor_sdk::Metadata;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{
    self, CompleteMultipartUploadInput, CompleteMultipartUploadOutput, CompletedPart, ETag,
    ListMultipartUploadsInput, ListMultipartUploadsOutput, ListPartsInput, ListPartsOutput,
};
use s3s::{S3Request, S3Result, s3_error};

use crate::Store;
use crate::checked::{Claims, Digests, Pieces};
use crate::errors::from_io;
use crate::spool::{Block, Spool};
use crate::writing::Write;

const MAX_OPEN: usize = 256;
const MAX_REMEMBERED: usize = 4096;
const MAX_PARTS: i32 = 10_000;
const EXPIRY: Duration = Duration::from_secs(24 * 3600);
/// After this, Complete answers 200 and sends blanks until it is done, as S3 does.
const PROMPT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Uploads(Mutex<HashMap<String, Upload>>);

struct Upload {
    bucket: String,
    key: String,
    metadata: Metadata,
    touched: SystemTime,
    parts: BTreeMap<i32, (Vec<Block>, Digests)>,
    /// `None` once the upload is complete.
    spool: Option<Arc<Spool>>,
    /// Held while it is being completed, and then the object's ETag.
    completed: Arc<tokio::sync::Mutex<Option<String>>>,
}

/// Which upload a request means.
pub struct Place<'a> {
    pub bucket: &'a str,
    pub key: &'a str,
    pub id: &'a str,
}

impl Uploads {
    pub fn begin(
        &self,
        bucket: String,
        key: String,
        metadata: Metadata,
        spool: Arc<Spool>,
    ) -> S3Result<String> {
        let mut uploads = self.lock();
        let is_crowded = uploads.len() >= MAX_REMEMBERED;
        let is_fresh = |upload: &Upload| upload.touched.elapsed().unwrap_or_default() < EXPIRY;
        uploads.retain(|_, upload| is_fresh(upload) && (upload.spool.is_some() || !is_crowded));
        if uploads.values().filter(|upload| upload.spool.is_some()).count() >= MAX_OPEN {
            return Err(s3_error!(SlowDown, "{MAX_OPEN} uploads are open; complete or abort some"));
        }
        let (id, touched, (parts, completed)) =
            (hex::encode(rand::random::<[u8; 16]>()), SystemTime::now(), Default::default());
        uploads.insert(
            id.clone(),
            Upload { bucket, key, metadata, touched, parts, spool: Some(spool), completed },
        );
        Ok(id)
    }

    pub async fn add_part(
        &self,
        place: Place<'_>,
        number: i32,
        claims: Claims,
        content: Pieces,
    ) -> S3Result<(ETag, Digests)> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(s3_error!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}"));
        }
        let (spool, (content, digests)) =
            (self.with(&place, Upload::open_spool)?, claims.check(content));
        let blocks = spool.write(content).await.map_err(from_io)?;
        let digests = digests.get().cloned().ok_or_else(|| s3_error!(IncompleteBody))?;
        self.with(&place, |upload| {
            upload.open_spool().map(|_| upload.parts.insert(number, (blocks, digests.clone())))
        })?;
        Ok((ETag::Strong(hex::encode(digests.md5)), digests))
    }

    pub fn abort(&self, place: Place<'_>) -> S3Result<()> {
        self.with(&place, Upload::open_spool)?;
        self.lock().remove(place.id);
        Ok(())
    }

    pub fn list_parts(&self, input: ListPartsInput) -> S3Result<ListPartsOutput> {
        let (after, most) =
            (input.part_number_marker.unwrap_or(0), input.max_parts.unwrap_or(1000).clamp(1, 1000));
        let place = Place { bucket: &input.bucket, key: &input.key, id: &input.upload_id };
        let mut parts: Vec<dto::Part> = self.with(&place, |upload| {
            upload.open_spool()?;
            let described =
                upload.parts.range(after.saturating_add(1)..).map(|(number, (_, digests))| {
                    dto::Part {
                        part_number: Some(*number),
                        size: Some(digests.len as i64),
                        e_tag: Some(ETag::Strong(hex::encode(digests.md5))),
                        last_modified: Some(upload.touched.into()),
                        ..Default::default()
                    }
                });
            Ok(described.take(most as usize + 1).collect())
        })?;
        let is_truncated = Some(parts.len() > most as usize);
        parts.truncate(most as usize);
        Ok(ListPartsOutput {
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(input.upload_id),
            parts: Some(parts),
            is_truncated,
            ..Default::default()
        })
    }

    /// All that are open fit one page.
    pub fn list(&self, input: ListMultipartUploadsInput) -> S3Result<ListMultipartUploadsOutput> {
        let is_set = |option: &Option<String>| option.as_ref().is_some_and(|text| !text.is_empty());
        if is_set(&input.delimiter) || is_set(&input.key_marker) {
            return Err(s3_error!(NotImplemented, "uploads are listed by prefix alone"));
        }
        let (all, prefix) = (self.lock(), input.prefix.unwrap_or_default());
        let is_listed = |upload: &Upload| {
            upload.spool.is_some()
                && upload.bucket == input.bucket
                && upload.key.starts_with(&prefix)
        };
        let describe = |(id, upload): (&String, &Upload)| dto::MultipartUpload {
            key: Some(upload.key.clone()),
            upload_id: Some(id.clone()),
            initiated: Some(upload.touched.into()),
            ..Default::default()
        };
        let mut uploads: Vec<_> =
            all.iter().filter(|(_, upload)| is_listed(upload)).map(describe).collect();
        uploads.sort_by(|one, other| one.key.cmp(&other.key));
        Ok(ListMultipartUploadsOutput {
            bucket: Some(input.bucket),
            is_truncated: Some(false),
            uploads: Some(uploads),
            ..Default::default()
        })
    }

    fn with<T>(
        &self,
        place: &Place<'_>,
        work: impl FnOnce(&mut Upload) -> S3Result<T>,
    ) -> S3Result<T> {
        let mut uploads = self.lock();
        let upload = uploads
            .get_mut(place.id)
            .filter(|upload| upload.bucket == place.bucket && upload.key == place.key);
        let upload = upload.ok_or_else(|| s3_error!(NoSuchUpload))?;
        upload.touched = SystemTime::now();
        work(upload)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Upload>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Upload {
    fn open_spool(&mut self) -> S3Result<Arc<Spool>> {
        self.spool.clone().ok_or_else(|| s3_error!(NoSuchUpload, "the upload is complete"))
    }

    /// The ETag that these parts make, and their content.
    fn assemble(&self, named: &[CompletedPart]) -> S3Result<(String, Vec<Block>)> {
        if named.is_empty() || !named.is_sorted_by(|one, next| one.part_number < next.part_number) {
            return Err(s3_error!(
                InvalidPartOrder,
                "name one part or more, each once and in order"
            ));
        }
        let (mut md5, mut content) = (Md5::new(), Vec::new());
        for part in named {
            let stored = part.part_number.and_then(|number| self.parts.get(&number));
            let (blocks, digests) = stored
                .filter(|(_, digests)| describes(part, digests))
                .ok_or_else(|| s3_error!(InvalidPart))?;
            md5.update(&digests.md5);
            content.extend(blocks);
        }
        Ok((format!("{}-{}", hex::encode(md5.finalize()), named.len()), content))
    }
}

fn describes(part: &CompletedPart, digests: &Digests) -> bool {
    let sums = [
        &part.checksum_crc32,
        &part.checksum_crc32c,
        &part.checksum_crc64nvme,
        &part.checksum_sha1,
        &part.checksum_sha256,
    ];
    part.e_tag.as_ref().is_some_and(|tag| tag.value() == hex::encode(digests.md5))
        && sums
            .into_iter()
            .flatten()
            .all(|sum| digests.checksums.values().any(|found| found == sum))
}

impl Store {
    pub(crate) async fn complete(
        self: Arc<Self>,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> S3Result<CompleteMultipartUploadOutput> {
        // On a task of its own, so that a client which gives up and asks again finds it done.
        let task = tokio::spawn(async move { self.complete_now(request).await });
        let mut done =
            task.map(|joined| joined.unwrap_or_else(|_| Err(s3_error!(InternalError)))).boxed();
        match tokio::time::timeout(PROMPT, &mut done).await {
            Ok(outcome) => outcome,
            Err(_) => {
                Ok(CompleteMultipartUploadOutput { future: Some(done), ..Default::default() })
            }
        }
    }

    async fn complete_now(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> S3Result<CompleteMultipartUploadOutput> {
        let CompleteMultipartUploadInput {
            bucket, key, upload_id, if_match, if_none_match, ..
        } = request.input;
        let named = request.input.multipart_upload.and_then(|list| list.parts).unwrap_or_default();
        let place = Place { bucket: &bucket, key: &key, id: &upload_id };
        let turn = self.uploads.with(&place, |upload| Ok(upload.completed.clone()))?;
        let mut completed = turn.lock().await;
        let (etag, blocks) = self.uploads.with(&place, |upload| upload.assemble(&named))?;
        if completed.as_ref() != Some(&etag) {
            let (spool, metadata) = self
                .uploads
                .with(&place, |upload| Ok((upload.open_spool()?, upload.metadata.clone())))?;
            let mut claims = Claims::of(&request.headers, None)?;
            claims.len = request.input.mpu_object_size.and_then(|len| len.try_into().ok());
            let write = Write {
                bucket: bucket.clone(),
                key: key.clone(),
                metadata,
                claims,
                if_match,
                if_none_match,
                etag: Some(etag.clone()),
            };
            self.write(write, spool.read(blocks)).await?;
            *completed = Some(etag.clone());
            // An abort may have taken the upload meanwhile. The object is stored all the same.
            let _ = self.uploads.with(&place, |upload| Ok(upload.spool.take()));
        }
        Ok(CompleteMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            e_tag: Some(ETag::Strong(etag)),
            ..Default::default()
        })
    }
}
