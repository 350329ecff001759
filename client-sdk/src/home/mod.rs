//! A user's folder. A [`Home`] holds no secret key, so the verifier can use one too.

mod alarms;
mod catalog;
mod database;
mod evidence;
mod journal;
mod lineage;
mod names;
mod network;
mod orders;
mod settings;
mod setup;
mod shelf;
mod sql;
mod succession;
mod trails;
mod uploads;
mod wallet;
mod watch;
mod writer;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ghostor_io::{Label, blocking, files};
use ghostor_ledger::Ledger;
use ghostor_proto::{Address, Descriptor, ServerIdentity};

pub use alarms::{Alarm, Cause, NewAlarm};
pub(crate) use catalog::Catalog;
pub use evidence::Evidence;
pub use journal::JournalRow;
pub(crate) use journal::{Knowledge, Notes};
pub(crate) use lineage::{Lineage, Mark, Relation, Survey, Tie, Write};
pub(crate) use settings::Settings;
pub(crate) use setup::{create, restore};
pub(crate) use shelf::Shelf;
pub use sql::unix_time;
pub(crate) use succession::{
    formers_without_lineage, hand_over, is_unused_since_leaving, mark_lineage_as_kept, survey_of,
};
pub use trails::Trail;
pub(crate) use uploads::{Begun, UploadRecord};
pub(crate) use wallet::Export;
pub use watch::{LedgerMark, Settlement, Watched};

use crate::Options;
use crate::error::{Error, Result};
use crate::transport::Line;
use database::Database;
use network::Network;

pub(crate) const KEY_FILE: &str = "user.key";
const DESCRIPTOR_FILE: &str = "server.descriptor";
pub(crate) const SETTINGS_FILE: &str = "settings.toml";
/// Marks a home that was made from a phrase, and so does not know all of its user's objects.
const RECOVERED_FILE: &str = "recovered";
const DATABASE_FILE: &str = "state.db";

#[derive(Clone)]
pub struct Home(Arc<Opened>);

struct Opened {
    folder: PathBuf,
    server: ServerIdentity,
    network: Network,
    database: Database,
    _in_use: File,
}

impl Home {
    pub async fn open(folder: &Path, options: Options) -> Result<Self> {
        let folder = folder.to_owned();
        blocking(move || {
            if !folder.join(DESCRIPTOR_FILE).exists() && !succession::is_under_way(&folder) {
                return Err(Error::NotInitialized(folder));
            }
            let in_use = succession::share(&folder)?;
            let (server, settings) = read_pinned(&folder)?;
            let network = Network::new(&folder, settings, options)?;
            Self::around(folder, server, network, in_use)
        })
        .await
    }

    fn around(
        folder: PathBuf,
        server: ServerIdentity,
        network: Network,
        _in_use: File,
    ) -> Result<Self> {
        let database = Database::open(&folder.join(DATABASE_FILE))?;
        Ok(Self(Arc::new(Opened { folder, server, network, database, _in_use })))
    }

    pub fn folder(&self) -> &Path {
        &self.0.folder
    }

    pub fn server(&self) -> &ServerIdentity {
        &self.0.server
    }

    pub fn address(&self) -> &Address {
        &self.0.network.settings.server
    }

    /// A line that shares its circuit with nothing.
    pub fn line(&self) -> Line {
        self.labelled_line(Label::Alone)
    }

    pub(crate) fn labelled_line(&self, label: Label) -> Line {
        self.0.network.line(Some(self.server().descriptor()), label)
    }

    pub(crate) fn release(&self, label: Label) {
        self.0.network.dialer.release(label);
    }

    pub fn ledger(&self) -> Result<Arc<dyn Ledger>> {
        self.0.network.ledger(self.server().descriptor())
    }

    pub(crate) fn ledger_url(&self) -> Option<&str> {
        self.0.network.settings.ledger.as_deref()
    }

    pub(crate) fn is_recovered(&self) -> bool {
        self.folder().join(RECOVERED_FILE).exists()
    }

    pub(crate) fn is_salvaging(&self) -> bool {
        self.0.network.options.salvage
    }
}

/// The pinned server, and settings that name it.
pub(crate) fn read_pinned(folder: &Path) -> Result<(ServerIdentity, Settings)> {
    let descriptor: Descriptor = files::load(&folder.join(DESCRIPTOR_FILE))?
        .ok_or_else(|| Error::NotInitialized(folder.into()))?;
    let (server, settings_file) = (ServerIdentity::new(descriptor), folder.join(SETTINGS_FILE));
    let settings = Settings::load(&settings_file)?;
    if settings.server.server != server.id() {
        let problem = format!("`server` must name the pinned server, {}", server.id());
        return Err(files::invalid(&settings_file, problem).into());
    }
    Ok((server, settings))
}
