//! Ids, links and phrases, as people paste and save them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Result, bail};
use ghostor_io::{blocking, files};
use ghostor_proto::{ParseError, text};
use zeroize::Zeroizing;

/// Parses an argument, or with `@FILE` the content of that file.
pub fn parse<T: FromStr<Err = ParseError>>(argument: &OsStr) -> Result<T> {
    let text = match argument.as_bytes() {
        [b'@', path @ ..] => files::read_text(OsStr::from_bytes(path).as_ref())?,
        // `$(cat FILE)` of a UTF-16 file: the shell drops the zero bytes and leaves the mark.
        [0xff, 0xfe, bytes @ ..] | [0xfe, 0xff, bytes @ ..] | bytes => text::decode(bytes)?,
    };
    Ok(text.parse()?)
}

/// Reads a small text file, or standard input for `-`.
pub async fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    match is_standard_stream(path) {
        true => Ok(text::decode(&blocking(|| files::read_limited(std::io::stdin())).await?)?),
        false => Ok(files::read_text(path)?),
    }
}

/// The file that content is read into, or `None` for standard output.
pub fn destination(file: Option<PathBuf>, is_json: bool) -> Result<Option<PathBuf>> {
    let file = file.filter(|file| !is_standard_stream(file));
    if file.is_none() && is_json {
        bail!("with --json, name a FILE for the content, since standard output takes the JSON");
    }
    Ok(file)
}

pub fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}
