//! Reads Open mHealth and FHIR files. All of them are read before anything is stored.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::chart::Kind;

const MAX_FILE_BYTES: u64 = 256 << 20;
const MAX_NESTING: u32 = 8;
/// An Open mHealth measure without its header shows its schema only by its fields.
const MEASURES: [(&str, &str); 10] = [
    ("systolic_blood_pressure", "blood-pressure"),
    ("blood_glucose", "blood-glucose"),
    ("heart_rate", "heart-rate"),
    ("medication", "medication-prescription"),
    ("body_weight", "body-weight"),
    ("body_height", "body-height"),
    ("body_temperature", "body-temperature"),
    ("oxygen_saturation", "oxygen-saturation"),
    ("step_count", "step-count"),
    ("activity_name", "physical-activity"),
];

pub type Records = BTreeMap<Kind, Vec<String>>;

#[derive(Deserialize)]
struct Bundle<'a> {
    #[serde(borrow, default)]
    entry: Vec<Entry<'a>>,
}

#[derive(Deserialize)]
struct Entry<'a> {
    #[serde(borrow)]
    resource: Option<&'a RawValue>,
}

pub fn read(files: &[PathBuf], default: Option<Kind>) -> Result<Records> {
    let mut records = Records::new();
    for file in files {
        let added = text_of(file).and_then(|text| add_all(&text, default.as_ref(), &mut records));
        added.with_context(|| format!("nothing was imported: {}", file.display()))?;
    }
    Ok(records)
}

fn text_of(file: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(file)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is over 256 MiB");
    // JSON starts with ASCII, so UTF-16 shows even without its mark.
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if is_damaged {
        let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
        bail!("line {line} is not {}; save the file as UTF-8", encoding.name());
    }
    // Files that were joined have a mark at the start of each.
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n"))
}

/// One JSON value after another, which covers a single resource and NDJSON alike.
fn add_all(text: &str, default: Option<&Kind>, records: &mut Records) -> Result<()> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    ensure!(!text.trim().is_empty(), "it is empty");
    loop {
        let start = text.len() - text[values.byte_offset()..].trim_start().len();
        let Some(value) = values.next() else { return Ok(()) };
        let added = value.map_err(Into::into).and_then(|value| add(value, default, records, 0));
        added.with_context(|| {
            format!("the record at line {}", text[..start].matches('\n').count() + 1)
        })?;
    }
}

fn add(raw: &RawValue, default: Option<&Kind>, records: &mut Records, depth: u32) -> Result<()> {
    ensure!(depth <= MAX_NESTING, "it is nested too deeply");
    let value: Value = serde_json::from_str(raw.get())?;
    let inner: Vec<&RawValue> = if value.is_array() {
        serde_json::from_str(raw.get())?
    } else if value["resourceType"] == "Bundle" {
        let bundle: Bundle = serde_json::from_str(raw.get())?;
        bundle.entry.into_iter().filter_map(|entry| entry.resource).collect()
    } else {
        records.entry(kind_of(&value, default)?).or_default().push(raw.get().into());
        return Ok(());
    };
    inner.into_iter().try_for_each(|raw| add(raw, default, records, depth + 1))
}

fn kind_of(value: &Value, default: Option<&Kind>) -> Result<Kind> {
    ensure!(value.is_object(), "it is no JSON object");
    let stated = value["resourceType"].as_str().or(value["header"]["schema_id"]["name"].as_str());
    let measure =
        || MEASURES.iter().find(|(field, _)| !value[field].is_null()).map(|(_, kind)| *kind);
    match stated {
        Some(kind) => kind.parse(),
        None if let Some(kind) = default => Ok(kind.clone()),
        None => measure().ok_or(anyhow!("its kind is not known; name it with --kind"))?.parse(),
    }
}
