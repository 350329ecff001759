//! The data folder: what is where, its lock, and the file with the server's keys.

use std::fs::File;
use std::io;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::files;
use ghostor_proto::Format;

use super::Engine;
use super::identity::{Identity, StoredIdentity};
use crate::error::Error;

pub const KEY_FILE: &str = "server.key";
pub const ADDRESS_FILE: &str = "address";
pub const LEDGER_URL_FILE: &str = "ledger-url";
/// The account on the ledger's chain.
pub const ACCOUNT_FILE: &str = "account.key";
/// Names the stores, unless the folder keeps both itself.
pub const PLACEMENT_FILE: &str = "storage";
/// While it is there, the ledger is reached through Tor.
pub const HIDDEN_FILE: &str = "hidden";
pub const ONION_KEY: &str = "tor/state/keystore/hss/ghostor/ks_hs_id.ed25519_expanded_private";
pub const HOSTED_LEDGER: &str = "ledger";
pub const RECORDS: &str = "records";
pub const CONTENT: &str = "content";

/// Its format version stands for the whole folder's.
#[derive(BorshSerialize, BorshDeserialize)]
struct KeyFile {
    identity: StoredIdentity,
    /// Of `records/`, whether or not the server has its records there.
    engine: Engine,
}

ghostor_proto::formats!(KeyFile = "server-key");

pub fn lock(folder: &Path) -> io::Result<File> {
    let in_use = || files::invalid(folder, "another server is running in this folder");
    files::try_lock(&folder.join("lock"))?.ok_or_else(in_use)
}

/// The paths of what a backup needs besides records and content, with the keys first.
pub fn small_files(folder: &Path) -> io::Result<Vec<String>> {
    let mut found = Vec::new();
    let mut ahead =
        [HOSTED_LEDGER, HIDDEN_FILE, ONION_KEY, ACCOUNT_FILE, LEDGER_URL_FILE, KEY_FILE]
            .map(String::from)
            .to_vec();
    while let Some(path) = ahead.pop() {
        let full = folder.join(&path);
        if full.is_dir() {
            let names =
                full.read_dir()?.map(|entry| Ok(entry?.file_name().to_string_lossy().into()));
            let names = names.collect::<io::Result<Vec<String>>>()?.into_iter();
            let kept = names.filter(|name| !name.starts_with('.') && name != "lock");
            ahead.extend(kept.map(|name| format!("{path}/{name}")));
        } else if full.try_exists()? {
            found.push(path);
        }
    }
    Ok(found)
}

pub fn engine_in(key_file: &[u8]) -> io::Result<Engine> {
    KeyFile::decode(key_file).map(|file| file.engine).map_err(io::Error::other)
}

pub fn read_identity(folder: &Path) -> Result<Option<Identity>, Error> {
    Ok(load_keys(folder)?.map(|(identity, _)| identity))
}

pub fn load_keys(folder: &Path) -> Result<Option<(Identity, Engine)>, Error> {
    let path = folder.join(KEY_FILE);
    let Some(KeyFile { identity, engine }) = files::load(&path)? else { return Ok(None) };
    let damaged = || files::invalid(&path, "the keys are damaged; restore the file from a backup");
    Ok(Some((Identity::restore(&identity).ok_or_else(damaged)?, engine)))
}

pub fn save_keys(folder: &Path, identity: StoredIdentity, engine: Engine) -> io::Result<()> {
    files::save(&folder.join(KEY_FILE), &KeyFile { identity, engine })
}
