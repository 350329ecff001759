//! Listings, in S3's three forms.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{
    Bucket, CommonPrefix, EncodingType, ListBucketsInput, ListBucketsOutput,
    ListObjectVersionsInput, ListObjectVersionsOutput, ListObjectsInput, ListObjectsOutput,
    ListObjectsV2Input, ListObjectsV2Output, Object, ObjectStorageClass, ObjectVersion,
    ObjectVersionStorageClass,
};
use s3s::path::check_bucket_name;
use s3s::{S3Result, s3_error};

use crate::page::{MAX_KEYS, Query};
use crate::{Store, attributes, defaults};

const MAX_BUCKETS_PER_PAGE: i32 = 10_000;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

impl Store {
    pub(crate) async fn list_buckets(
        &self,
        input: ListBucketsInput,
    ) -> S3Result<ListBucketsOutput> {
        let most = input.max_buckets.unwrap_or(MAX_BUCKETS_PER_PAGE);
        if !(1..=MAX_BUCKETS_PER_PAGE).contains(&most) {
            return Err(s3_error!(
                InvalidArgument,
                "max-buckets is from 1 to {MAX_BUCKETS_PER_PAGE}"
            ));
        }
        // The token is the last name of the page before.
        let after = input.continuation_token.unwrap_or_default();
        if !(after.is_empty() || check_bucket_name(&after)) {
            return Err(s3_error!(InvalidArgument, "a bad continuation token"));
        }
        let (prefix, mut names) =
            (input.prefix.as_deref().unwrap_or_default(), self.backend.bucket_names().await?);
        names.retain(|name| name.starts_with(prefix) && *name > after);
        let mut buckets = Vec::new();
        for name in names.iter().take(most as usize) {
            let Some(date) = self.backend.date_of(name).await? else { continue };
            buckets.push(Bucket {
                name: Some(name.clone()),
                creation_date: Some(date.into()),
                bucket_region: input.bucket_region.clone(),
            });
        }
        let last = names.iter().nth(most as usize - 1).filter(|_| names.len() > most as usize);
        Ok(ListBucketsOutput {
            buckets: Some(buckets),
            continuation_token: last.cloned(),
            owner: defaults::owner(),
            prefix: input.prefix,
        })
    }

    pub(crate) async fn list_v2(&self, input: ListObjectsV2Input) -> S3Result<ListObjectsV2Output> {
        let decode =
            |token: &String| hex::decode(token).ok().and_then(|key| String::from_utf8(key).ok());
        let after = match &input.continuation_token {
            Some(token) => decode(token)
                .ok_or_else(|| s3_error!(InvalidArgument, "a bad continuation token"))?,
            None => input.start_after.clone().unwrap_or_default(),
        };
        let (max_keys, shown) =
            (input.max_keys.unwrap_or(MAX_KEYS), encoder(input.encoding_type.as_ref()));
        let query = Query::new(&input.prefix, &input.delimiter, &after, max_keys)?;
        let (mut contents, prefixes, next) = self.list(&input.bucket, &query, shown).await?;
        if input.fetch_owner != Some(true) {
            contents.iter_mut().for_each(|object| object.owner = None);
        }
        Ok(ListObjectsV2Output {
            name: Some(input.bucket),
            prefix: Some(shown(query.prefix)),
            delimiter: query.delimiter.map(shown),
            start_after: input.start_after.as_deref().map(shown),
            encoding_type: input.encoding_type,
            max_keys: Some(max_keys),
            key_count: Some((contents.len() + prefixes.len()) as i32),
            continuation_token: input.continuation_token,
            is_truncated: Some(next.is_some()),
            next_continuation_token: next.map(hex::encode),
            contents: Some(contents),
            common_prefixes: Some(prefixes),
            ..Default::default()
        })
    }

    pub(crate) async fn list_v1(&self, input: ListObjectsInput) -> S3Result<ListObjectsOutput> {
        let (max_keys, shown) =
            (input.max_keys.unwrap_or(MAX_KEYS), encoder(input.encoding_type.as_ref()));
        let marker = input.marker.unwrap_or_default();
        let query = Query::new(&input.prefix, &input.delimiter, &marker, max_keys)?;
        let (contents, prefixes, next) = self.list(&input.bucket, &query, shown).await?;
        Ok(ListObjectsOutput {
            name: Some(input.bucket),
            prefix: Some(shown(query.prefix)),
            delimiter: query.delimiter.map(shown),
            marker: Some(shown(&marker)),
            encoding_type: input.encoding_type,
            max_keys: Some(max_keys),
            is_truncated: Some(next.is_some()),
            next_marker: next.as_deref().map(shown),
            contents: Some(contents),
            common_prefixes: Some(prefixes),
            ..Default::default()
        })
    }

    pub(crate) async fn list_versions(
        &self,
        input: ListObjectVersionsInput,
    ) -> S3Result<ListObjectVersionsOutput> {
        defaults::require_only_version(
            input.version_id_marker.as_deref().filter(|id| !id.is_empty()),
        )?;
        let (max_keys, shown) =
            (input.max_keys.unwrap_or(MAX_KEYS), encoder(input.encoding_type.as_ref()));
        let marker = input.key_marker.unwrap_or_default();
        let query = Query::new(&input.prefix, &input.delimiter, &marker, max_keys)?;
        let (contents, prefixes, next) = self.list(&input.bucket, &query, shown).await?;
        Ok(ListObjectVersionsOutput {
            name: Some(input.bucket),
            prefix: Some(shown(query.prefix)),
            delimiter: query.delimiter.map(shown),
            key_marker: Some(shown(&marker)),
            version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
            encoding_type: input.encoding_type,
            max_keys: Some(max_keys),
            is_truncated: Some(next.is_some()),
            next_key_marker: next.as_deref().map(shown),
            next_version_id_marker: next.map(|_| defaults::ONLY_VERSION.into()),
            versions: Some(contents.into_iter().map(only_version).collect()),
            common_prefixes: Some(prefixes),
            ..Default::default()
        })
    }

    async fn list(
        &self,
        bucket: &str,
        query: &Query<'_>,
        shown: fn(&str) -> String,
    ) -> S3Result<(Vec<Object>, Vec<CommonPrefix>, Option<String>)> {
        let (page, mut contents) = (self.backend.list(bucket, query).await?, Vec::new());
        for (key, info) in page.keys {
            let sums = attributes::sums(&info.metadata);
            contents.push(Object {
                key: Some(shown(&key)),
                size: Some(info.size as i64),
                e_tag: Some(info.etag),
                last_modified: Some(info.modified),
                checksum_algorithm: Some(
                    sums.0.keys().map(|&algorithm| algorithm.into()).collect(),
                ),
                checksum_type: sums.kind(),
                owner: defaults::owner(),
                storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
                ..Default::default()
            });
        }
        let common = |prefix: &String| CommonPrefix { prefix: Some(shown(prefix)) };
        Ok((contents, page.prefixes.iter().map(common).collect(), page.next))
    }
}

fn only_version(object: Object) -> ObjectVersion {
    ObjectVersion {
        version_id: Some(defaults::ONLY_VERSION.into()),
        is_latest: Some(true),
        storage_class: Some(ObjectVersionStorageClass::from_static(
            ObjectVersionStorageClass::STANDARD,
        )),
        key: object.key,
        size: object.size,
        e_tag: object.e_tag,
        last_modified: object.last_modified,
        checksum_algorithm: object.checksum_algorithm,
        checksum_type: object.checksum_type,
        owner: object.owner,
        restore_status: None,
    }
}

fn encoder(wanted: Option<&EncodingType>) -> fn(&str) -> String {
    match wanted {
        Some(_) => |text| utf8_percent_encode(text, ESCAPED).to_string(),
        None => str::to_owned,
    }
}
