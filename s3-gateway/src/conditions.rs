//! What a read asks of an object before it wants the content.

use std::ops::Range;

use hyper::header::{CACHE_CONTROL, ETAG, EXPIRES, HeaderValue, LAST_MODIFIED};
use hyper::{HeaderMap, StatusCode};
use s3s::dto::{self, ETagCondition, Timestamp};
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};

use crate::attributes::{self, Info};
use crate::defaults;

#[derive(Default)]
pub struct Conditions {
    pub matching: Option<ETagCondition>,
    pub not_matching: Option<ETagCondition>,
    pub modified_since: Option<Timestamp>,
    pub unmodified_since: Option<Timestamp>,
    pub part: Option<i32>,
}

impl Conditions {
    pub fn matching(etag: ETagCondition) -> Self {
        Self { matching: Some(etag), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.matching.as_ref().or(self.not_matching.as_ref()).is_none()
            && self.modified_since.as_ref().or(self.unmodified_since.as_ref()).is_none()
            && self.part.is_none()
    }

    /// In the order of RFC 9110, where a condition on the ETag stands in for one on the time.
    pub fn require(&self, info: &Info) -> S3Result<()> {
        let Info { etag, modified, .. } = info;
        let names =
            |condition: &ETagCondition| condition.as_etag().is_none_or(|tag| tag.weak_cmp(etag));
        let is_as_expected = match &self.matching {
            Some(condition) => names(condition),
            None => self.unmodified_since.as_ref().is_none_or(|time| modified <= time),
        };
        let is_known = match &self.not_matching {
            Some(condition) => names(condition),
            None => self.modified_since.as_ref().is_some_and(|time| modified <= time),
        };
        match (is_as_expected, is_known) {
            (false, _) => Err(s3_error!(PreconditionFailed)),
            (true, true) => Err(not_modified(info)),
            (true, false) => self.part.map_or(Ok(()), |number| require_part(number, info)),
        }
    }
}

/// The inputs of Get and Head have these alike, and no type in common.
macro_rules! conditions_in {
    ($input:expr) => {
        Conditions {
            matching: $input.if_match,
            not_matching: $input.if_none_match,
            modified_since: $input.if_modified_since,
            unmodified_since: $input.if_unmodified_since,
            part: $input.part_number,
        }
    };
}

/// Likewise for the two kinds of copy.
macro_rules! source_conditions_in {
    ($input:expr) => {
        Conditions {
            matching: $input.copy_source_if_match,
            not_matching: $input.copy_source_if_none_match,
            modified_since: $input.copy_source_if_modified_since,
            unmodified_since: $input.copy_source_if_unmodified_since,
            part: None,
        }
    };
}
pub(crate) use {conditions_in, source_conditions_in};

pub fn resolve(range: dto::Range, size: u64) -> S3Result<Range<u64>> {
    range.check(size).ok().filter(|bytes| !bytes.is_empty()).ok_or_else(|| s3_error!(InvalidRange))
}

/// With the headers that a cache brings its copy up to date by.
fn not_modified(info: &Info) -> S3Error {
    let (stored, date) =
        (attributes::headers(&info.metadata), attributes::http_date(&info.modified));
    let headers = [
        (ETAG, info.etag.to_http_header().ok()),
        (LAST_MODIFIED, date.and_then(|date| HeaderValue::try_from(date).ok())),
        (CACHE_CONTROL, stored.get(CACHE_CONTROL).cloned()),
        (EXPIRES, stored.get(EXPIRES).cloned()),
    ];
    let headers = headers.into_iter().filter_map(|(name, value)| Some((name, value?)));
    let mut answer = s3_error!(NotModified);
    answer.set_headers(HeaderMap::from_iter(headers));
    answer
}

/// An object that was not uploaded in parts is its own first part.
fn require_part(number: i32, info: &Info) -> S3Result<()> {
    let count = attributes::part_count(&info.metadata).unwrap_or(1);
    if !(1..=count).contains(&number) {
        let code = S3ErrorCode::Custom("InvalidPartNumber".into());
        let mut error = S3Error::with_message(code, format!("the object's last part is {count}"));
        error.set_status_code(StatusCode::RANGE_NOT_SATISFIABLE);
        return Err(error);
    }
    defaults::require(count == 1, "record of where an object's parts begin")
}
