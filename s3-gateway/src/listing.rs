//! Listings, from the home's catalog.

use ghostor_sdk::{Error, Listing, Summary};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{
    CommonPrefix, EncodingType, ListObjectVersionsInput, ListObjectVersionsOutput,
    ListObjectsInput, ListObjectsOutput, ListObjectsV2Input, ListObjectsV2Output, Object,
    ObjectStorageClass, ObjectVersion, ObjectVersionStorageClass,
};
use s3s::{S3Result, s3_error};

use crate::errors::from_sdk;
use crate::{Store, attributes, defaults};

const MAX_KEYS: i32 = 1000;
const NAMES_PER_READ: usize = 256;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

pub struct Query<'a> {
    pub prefix: &'a str,
    pub delimiter: Option<&'a str>,
    /// Neither this key or common prefix, nor any before it.
    pub after: &'a str,
    pub most: usize,
}

#[derive(Default)]
pub struct Page {
    pub keys: Vec<(String, Listing)>,
    pub prefixes: Vec<String>,
    /// Where to go on, if there is more.
    pub next: Option<String>,
}

impl Store {
    /// Goes through the names under `root`, with that left off.
    pub(crate) async fn walk(&self, root: &str, query: &Query<'_>) -> S3Result<Page> {
        let (mut page, mut last) = (Page::default(), query.after.to_owned());
        let (within, mut cursor) = (format!("{root}{}", query.prefix), format!("{root}{last}"));
        loop {
            let names =
                self.user.list_page(&within, &cursor, NAMES_PER_READ).await.map_err(from_sdk)?;
            if names.is_empty() || query.most == 0 {
                return Ok(page);
            }
            for listing in names {
                let key = listing.name.strip_prefix(root).unwrap_or_default().to_owned();
                let common = query.common_prefix(&key);
                // Past nearly all that share it. Any that are left are passed over below.
                let past =
                    common.map_or(String::new(), |common| format!("{root}{common}{}", char::MAX));
                cursor = past.max(listing.name.clone());
                if common.unwrap_or(&key) <= last.as_str() {
                    continue;
                }
                if page.keys.len() + page.prefixes.len() == query.most {
                    return Ok(Page { next: Some(last), ..page });
                }
                last = common.unwrap_or(&key).to_owned();
                match common {
                    Some(common) => page.prefixes.push(common.into()),
                    None => page.keys.push((key, listing)),
                }
            }
        }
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
        self.require_bucket(bucket).await?;
        let (page, mut contents) = (self.walk(&format!("{bucket}/"), query).await?, Vec::new());
        for (key, listing) in page.keys {
            let Some(summary) = self.summary_of(&listing).await? else { continue };
            let sums = attributes::sums(&summary.metadata);
            contents.push(Object {
                key: Some(shown(&key)),
                size: Some(summary.size as i64),
                e_tag: Some(attributes::etag(
                    listing.object_id,
                    summary.version,
                    &summary.metadata,
                )),
                last_modified: Some(attributes::modified(&summary.metadata, summary.modified)),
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

    /// The server is asked only about what this home has never read or written.
    async fn summary_of(&self, listing: &Listing) -> S3Result<Option<Summary>> {
        if listing.last_seen.is_some() {
            return Ok(listing.last_seen.clone());
        }
        match self.user.stat(&listing.name).await {
            Ok(info) => Ok(Some(Summary::from(&*info))),
            Err(Error::NotFound(_) | Error::NoAccess(_) | Error::Unreadable(_)) => Ok(None),
            Err(error) => Err(from_sdk(error)),
        }
    }
}

impl<'a> Query<'a> {
    fn new(
        prefix: &'a Option<String>,
        delimiter: &'a Option<String>,
        after: &'a str,
        max_keys: i32,
    ) -> S3Result<Self> {
        let most = max_keys
            .min(MAX_KEYS)
            .try_into()
            .map_err(|_| s3_error!(InvalidArgument, "max-keys is negative"))?;
        let delimiter = delimiter.as_deref().filter(|delimiter| !delimiter.is_empty());
        Ok(Self { prefix: prefix.as_deref().unwrap_or_default(), delimiter, after, most })
    }

    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let (delimiter, rest) = (self.delimiter?, key.strip_prefix(self.prefix)?);
        key.get(..self.prefix.len() + rest.find(delimiter)? + delimiter.len())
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
