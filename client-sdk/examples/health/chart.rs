//! One file for each kind of record. It is a JSON text sequence (RFC 7464), so that a record keeps
//! its own text: parsing and writing it again would turn a dose of `1.50` into `1.5`.

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use ghostor_sdk::Error;
use ghostor_sdk::folder::{Folder, View};
use serde::de::IgnoredAny;

const SEPARATOR: char = '\x1e';

/// A word that is safe in a name, in a path and on a terminal, whoever chose it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind(String);

impl FromStr for Kind {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        ensure!(
            is_plain && (1..=64).contains(&text.len()),
            "{text:?} is not 1 to 64 letters, digits and dashes"
        );
        Ok(Self(text.into()))
    }
}

/// Its file's path.
impl AsRef<[u8]> for Kind {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Another writer may have left anything, so each record is checked to be JSON.
fn records_in(content: &[u8]) -> Result<Vec<String>> {
    let text = str::from_utf8(content).context("the file holds no records")?;
    let record = |text: &str| {
        serde_json::from_str::<IgnoredAny>(text)
            .context("the file holds something that is no record")?;
        Ok(text.trim().to_owned())
    };
    text.split(SEPARATOR).filter(|text| !text.is_empty()).map(record).collect()
}

pub async fn read(view: &View, kind: &Kind) -> Result<Vec<String>> {
    records_in(&view.get(kind).await?)
}

/// Adds those of `records` that the file lacks, and returns how many that was. The change goes
/// through only if nobody else's came between, so two who add at once both keep their entry.
pub async fn append(folder: &Folder, kind: &Kind, records: &[String]) -> Result<usize> {
    loop {
        let (view, mut change) = (folder.view().await?, folder.change().await?);
        let mut content = match view.entry(kind).await {
            Ok(entry) => {
                change.require_unchanged(&entry);
                view.get(kind).await?
            }
            Err(Error::PathNotFound(_)) => change.require_absent(kind).map(|()| Vec::new())?,
            Err(error) => return Err(error.into()),
        };
        let known: HashSet<String> = records_in(&content)?.into_iter().collect();
        let new: Vec<_> = records.iter().filter(|record| !known.contains(*record)).collect();
        if new.is_empty() {
            return Ok(0);
        }
        content.extend(new.iter().flat_map(|record| format!("{SEPARATOR}{record}\n").into_bytes()));
        change.put(kind, content).await?;
        match change.commit().await {
            Err(Error::PathChanged(_)) => {}
            committed => return Ok(committed.map(|_| new.len())?),
        }
    }
}
