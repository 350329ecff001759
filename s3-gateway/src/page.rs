//! One page of a listing, made from keys that come in order.

use s3s::{S3Result, s3_error};

pub const MAX_KEYS: i32 = 1000;

pub struct Query<'a> {
    pub prefix: &'a str,
    pub delimiter: Option<&'a str>,
    /// Neither this key or common prefix, nor any before it.
    pub after: &'a str,
    pub most: usize,
}

pub struct Page<T> {
    pub keys: Vec<(String, T)>,
    pub prefixes: Vec<String>,
    /// Where to go on, if there is more.
    pub next: Option<String>,
    last: String,
}

impl<'a> Query<'a> {
    pub fn new(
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

    pub fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let (delimiter, rest) = (self.delimiter?, key.strip_prefix(self.prefix)?);
        key.get(..self.prefix.len() + rest.find(delimiter)? + delimiter.len())
    }

    pub fn empty_page<T>(&self) -> Page<T> {
        Page { keys: Vec::new(), prefixes: Vec::new(), next: None, last: self.after.into() }
    }
}

impl<T> Page<T> {
    /// Takes the next key that has the query's prefix. Returns whether the page is complete.
    pub fn offer(&mut self, query: &Query<'_>, key: String, value: T) -> bool {
        let common = query.common_prefix(&key);
        if common.unwrap_or(&key) <= self.last.as_str() {
            return false;
        }
        if self.keys.len() + self.prefixes.len() == query.most {
            self.next = Some(self.last.clone()).filter(|_| query.most > 0);
            return true;
        }
        self.last = common.unwrap_or(&key).to_owned();
        match common {
            Some(common) => self.prefixes.push(common.into()),
            None => self.keys.push((key, value)),
        }
        false
    }

    pub fn with_keys<U>(self, keys: Vec<(String, U)>) -> Page<U> {
        Page { keys, prefixes: self.prefixes, next: self.next, last: self.last }
    }
}
