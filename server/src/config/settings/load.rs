//! Settings from a file and from the environment.

use std::ffi::OsString;
use std::path::Path;

use ghostor_io::files;
use toml::{Table, Value};

use super::Settings;
use crate::error::Error;

const PREFIX: &str = "GHOSTOR_SERVER_";
/// These stand for the command's own flags.
const NOT_SETTINGS: [&str; 2] = ["data", "config"];

impl Settings {
    /// Reads a TOML file. A key that is left out keeps its default; an unknown one is an error.
    pub fn from_file(path: &Path) -> Result<Self, Error> {
        Self::load(Some(path), [])
    }

    /// Like [`Settings::from_file`], and then takes each `GHOSTOR_SERVER_KEY` in `environment` for
    /// the key `key`.
    pub fn load(
        file: Option<&Path>,
        environment: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Result<Self, Error> {
        let mut table = file.map(read).transpose()?.unwrap_or_default();
        for (name, text) in environment {
            let (name, text) = (name.to_string_lossy(), text.to_string_lossy());
            let Some(key) = name.strip_prefix(PREFIX).map(str::to_ascii_lowercase) else {
                continue;
            };
            if NOT_SETTINGS.contains(&key.as_str()) || text.trim().is_empty() {
                continue;
            }
            let value = text.trim().parse().unwrap_or_else(|_| Value::from(&*text));
            let alone = Table::from_iter([(key, value)]);
            alone
                .clone()
                .try_into::<Self>()
                .map_err(|error| Error::setup(format!("{name}: {}", without_urls(&error))))?;
            table.extend(alone);
        }
        table.try_into().map_err(|error| Error::setup(error.to_string()))
    }
}

/// An error quotes its line, and a URL there may hold a password.
fn without_urls(error: &toml::de::Error) -> String {
    let cut = |line: &str| {
        line.split_once("://").map_or(line.into(), |(start, _)| format!("{start}://…"))
    };
    error.to_string().lines().map(cut).collect::<Vec<_>>().join("\n")
}

fn read(path: &Path) -> Result<Table, Error> {
    let text = files::read_settings(path)?;
    // As settings first, for errors that show the line.
    let invalid = |error| files::invalid(path, without_urls(&error));
    let settings: Settings = toml::from_str(&text).map_err(invalid)?;
    let mut table: Table = text.parse().map_err(invalid)?;
    if let Some(relative) = settings.tor_config {
        table.insert(
            "tor_config".into(),
            path.with_file_name(relative).to_string_lossy().as_ref().into(),
        );
    }
    Ok(table)
}
