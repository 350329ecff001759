//! Makes a data folder from a backup.

use std::io::{self, ErrorKind};
use std::path::{Component, Path};

use ghostor_io::{blocking, files};
use tokio::io::AsyncRead;
use zeroize::Zeroizing;

use super::archive::{Piece, Reader};
use crate::blobs::{Blobs, FileBlobs};
use crate::config::data_dir::{self, CONTENT, KEY_FILE, RECORDS};
use crate::error::Error;
use crate::records;

/// Fills the new or empty folder `data` from a backup. If that fails, the folder is left empty.
///
/// The result lacks whatever the server acknowledged after the backup, and users can prove that.
pub async fn restore(data: &Path, from: impl AsyncRead + Unpin) -> Result<(), Error> {
    files::create_dir(data)?;
    // A fresh file system has this one.
    let entries =
        || data.read_dir().map(|all| all.flatten().filter(|e| e.file_name() != "lost+found"));
    if entries()?.next().is_some() {
        return Err(files::invalid(data, "it is not empty; restore into a new folder").into());
    }
    let _lock = data_dir::lock(data)?;
    let filled = fill(data, Reader::new(from)).await;
    if filled.is_err() {
        for path in entries()?.map(|entry| entry.path()) {
            let _ = std::fs::remove_dir_all(&path).or_else(|_| files::remove(&path));
        }
    }
    filled
}

async fn fill(data: &Path, mut backup: Reader<impl AsyncRead + Unpin>) -> Result<(), Error> {
    let key_file = match backup.next().await.map_err(unusable)? {
        Piece::File(path, bytes) if path == KEY_FILE => Zeroizing::new(bytes),
        _ => return Err(unusable(io::Error::other("it does not start with the server's keys"))),
    };
    let engine = data_dir::engine_in(&key_file).map_err(unusable)?;
    let records = records::open(engine, &data.join(RECORDS))?;
    let blobs = FileBlobs::open(&data.join(CONTENT))?;
    loop {
        match backup.next().await.map_err(unusable)? {
            Piece::File(path, bytes) => write_inside(data, &path, &Zeroizing::new(bytes))?,
            Piece::Rows(batch) => {
                let records = records.clone();
                blocking(move || records.commit(batch)).await?;
            }
            Piece::Blob(blob, bytes) => blobs.put(blob, vec![bytes.into()]).await?,
            // The keys go last, so that no server starts on half of a backup.
            Piece::End => return Ok(files::write(&data.join(KEY_FILE), &key_file)?),
        }
    }
}

fn write_inside(data: &Path, path: &str, bytes: &[u8]) -> Result<(), Error> {
    let is_plain = |part| matches!(part, Component::Normal(name) if name != KEY_FILE);
    if path.is_empty() || !Path::new(path).components().all(is_plain) {
        return Err(unusable(io::Error::other("it names a file outside the folder")));
    }
    let path = data.join(path);
    files::create_dir(path.parent().unwrap_or(data))?;
    Ok(files::write(&path, bytes)?)
}

fn unusable(error: io::Error) -> Error {
    let is_cut = error.kind() == ErrorKind::UnexpectedEof;
    let why = if is_cut { "it is cut short".into() } else { error.to_string() };
    Error::setup(format!("the backup cannot be used: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_path_in_a_backup_leads_out_of_the_folder() {
        let outer = tempfile::tempdir().unwrap();
        let (data, beside) = (outer.path().join("data"), outer.path().join("x"));
        for path in ["../x", "a/../../x", beside.to_str().unwrap(), "", KEY_FILE] {
            assert!(write_inside(&data, path, b"").is_err(), "{path}");
        }
        write_inside(&data, "a/b", b"").unwrap();
        assert!(!beside.exists() && data.join("a/b").exists());
    }
}
