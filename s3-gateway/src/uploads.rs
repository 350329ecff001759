//! The multipart uploads that are open, or lately complete, and their parts.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use ghostor_sdk::Metadata;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{
    self, CompletedPart, ListMultipartUploadsInput, ListMultipartUploadsOutput, ListPartsInput,
    ListPartsOutput,
};
use s3s::{S3Result, s3_error};

use crate::checked::{Claims, Digests, Pieces};
use crate::checksums::{Scheme, Sums, sums_in, with_sums};
use crate::errors::from_io;
use crate::spool::{Block, Spool};

const MAX_OPEN: usize = 256;
const MAX_REMEMBERED: usize = 4096;
const MAX_PARTS: i32 = 10_000;
const EXPIRY: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub struct Uploads(Mutex<HashMap<String, Upload>>);

/// The object that an upload is to become.
#[derive(Clone)]
pub struct Target {
    pub bucket: String,
    pub key: String,
    pub metadata: Metadata,
    pub scheme: Option<Scheme>,
}

struct Upload {
    target: Target,
    begun: SystemTime,
    touched: SystemTime,
    parts: BTreeMap<i32, Part>,
    /// `None` once the upload is complete.
    spool: Option<Arc<Spool>>,
    completed: Completion,
}

/// Held while an upload is being completed, and then the object's ETag and checksums.
type Completion = Arc<tokio::sync::Mutex<Option<(String, Sums)>>>;

struct Part {
    blocks: Vec<Block>,
    digests: Digests,
    added: SystemTime,
}

/// What some of an upload's parts make together.
pub struct Assembly {
    pub target: Target,
    pub etag: String,
    /// Empty unless the upload was begun with a checksum of that type.
    pub composite: Sums,
    /// An error once the upload is complete.
    pub content: S3Result<Pieces>,
}

/// Which upload a request means.
pub struct Place<'a> {
    pub bucket: &'a str,
    pub key: &'a str,
    pub id: &'a str,
}

impl Uploads {
    pub fn begin(&self, target: Target, spool: Arc<Spool>) -> S3Result<String> {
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
            Upload { target, begun: touched, touched, parts, spool: Some(spool), completed },
        );
        Ok(id)
    }

    pub async fn add_part(
        &self,
        place: Place<'_>,
        number: i32,
        mut claims: Claims,
        content: Pieces,
    ) -> S3Result<Digests> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(s3_error!(InvalidArgument, "a part's number is from 1 to {MAX_PARTS}"));
        }
        let (spool, scheme) =
            self.with(&place, |upload| Ok((upload.open_spool()?, upload.target.scheme)))?;
        claims.wanted.extend(scheme.map(|scheme| scheme.algorithm));
        let (content, digests) = claims.check(content);
        let blocks = spool.write(content).await.map_err(from_io)?;
        let digests = digests.get().cloned().ok_or_else(|| s3_error!(IncompleteBody))?;
        let part = Part { blocks, digests: digests.clone(), added: SystemTime::now() };
        self.with(&place, |upload| upload.open_spool().map(|_| upload.parts.insert(number, part)))?;
        Ok(digests)
    }

    pub fn turn_to_complete(&self, place: &Place<'_>) -> S3Result<Completion> {
        self.with(place, |upload| Ok(upload.completed.clone()))
    }

    pub fn assemble(&self, place: &Place<'_>, named: &[CompletedPart]) -> S3Result<Assembly> {
        self.with(place, |upload| upload.assemble(named))
    }

    /// An abort may have taken the upload meanwhile. The object is stored all the same.
    pub fn close(&self, place: &Place<'_>) {
        let _ = self.with(place, |upload| Ok(upload.spool.take()));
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
        let describe = |(number, part): (&i32, &Part)| {
            let described = dto::Part {
                part_number: Some(*number),
                size: Some(part.digests.len as i64),
                e_tag: Some(part.digests.etag()),
                last_modified: Some(part.added.into()),
                ..Default::default()
            };
            with_sums!(part.digests.sums, described)
        };
        let (mut parts, scheme) = self.with(&place, |upload| {
            upload.open_spool()?;
            let page = upload.parts.range(after.saturating_add(1)..).take(most as usize + 1);
            Ok((Vec::from_iter(page.map(describe)), upload.target.scheme))
        })?;
        let is_truncated = Some(parts.len() > most as usize);
        parts.truncate(most as usize);
        Ok(ListPartsOutput {
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(input.upload_id),
            parts: Some(parts),
            checksum_algorithm: scheme.map(|scheme| scheme.algorithm.into()),
            checksum_type: scheme.map(Scheme::kind),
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
                && upload.target.bucket == input.bucket
                && upload.target.key.starts_with(&prefix)
        };
        let describe = |(id, upload): (&String, &Upload)| dto::MultipartUpload {
            key: Some(upload.target.key.clone()),
            upload_id: Some(id.clone()),
            initiated: Some(upload.begun.into()),
            checksum_algorithm: upload.target.scheme.map(|scheme| scheme.algorithm.into()),
            checksum_type: upload.target.scheme.map(Scheme::kind),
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
        let upload = uploads.get_mut(place.id).filter(|upload| {
            upload.target.bucket == place.bucket && upload.target.key == place.key
        });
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

    fn assemble(&mut self, named: &[CompletedPart]) -> S3Result<Assembly> {
        if named.is_empty() || !named.is_sorted_by(|one, next| one.part_number < next.part_number) {
            return Err(s3_error!(
                InvalidPartOrder,
                "name one part or more, each once and in order"
            ));
        }
        let (mut md5, mut blocks, mut sums) = (Md5::new(), Vec::new(), Vec::new());
        for wanted in named {
            let stored = wanted.part_number.and_then(|number| self.parts.get(&number));
            let part = stored.filter(|part| describes(wanted, &part.digests));
            let part = part.ok_or_else(|| s3_error!(InvalidPart))?;
            md5.update(&part.digests.md5);
            blocks.extend(&part.blocks);
            sums.push(&part.digests.sums);
        }
        let scheme = self.target.scheme.filter(|scheme| scheme.is_composite);
        let composite = scheme.and_then(|scheme| Some((scheme.algorithm, scheme.compose(&sums)?)));
        Ok(Assembly {
            target: self.target.clone(),
            etag: format!("{}-{}", hex::encode(md5.finalize()), named.len()),
            composite: Sums(composite.into_iter().collect()),
            content: self.open_spool().map(|spool| spool.read(blocks)),
        })
    }
}

fn describes(part: &CompletedPart, digests: &Digests) -> bool {
    part.e_tag.as_ref().is_some_and(|tag| tag.value() == hex::encode(digests.md5))
        && digests.sums.includes(&sums_in!(part))
}
