//! Whether the ledger is reached through Tor. Its endpoint must not learn where a hidden server is,
//! not even from a command that was run without the server's settings.

use std::io;
use std::path::Path;
use std::sync::{Arc, Once};

use async_trait::async_trait;
use ghostor_io::{DialError, Dialer, Direct, Duplex, EmbeddedTor, Label, Route, files};
use ghostor_proto::{Address, Endpoint};

use crate::config::Settings;
use crate::config::data_dir::{ADDRESS_FILE, HIDDEN_FILE, ONION_KEY};

pub fn dialer(
    folder: &Path,
    settings: &Settings,
) -> io::Result<(Arc<EmbeddedTor>, Arc<dyn Dialer>)> {
    let tor = Arc::new(EmbeddedTor::new(folder, &settings.tor()?)?);
    let direct = (!uses_tor(folder, settings)).then(Direct::default);
    Ok((tor.clone(), Arc::new(Announced(Route { tor, direct }))))
}

/// Has later commands on this folder go through Tor, if these settings do.
pub fn remember(folder: &Path, settings: &Settings) -> io::Result<()> {
    if settings.ledger_over_tor == Some(true) || is_hidden(folder, settings) {
        let note = "While this file is here, the ledger is reached through Tor.";
        files::ensure_line(&folder.join(HIDDEN_FILE), note)?;
    }
    Ok(())
}

fn uses_tor(folder: &Path, settings: &Settings) -> bool {
    settings.ledger_over_tor.unwrap_or_else(|| is_hidden(folder, settings))
}

fn is_hidden(folder: &Path, settings: &Settings) -> bool {
    let address = files::read_text(&folder.join(ADDRESS_FILE)).ok();
    let address = address.and_then(|text| text.trim().parse::<Address>().ok());
    settings.onion
        || settings.advertise.as_ref().is_some_and(Endpoint::is_onion)
        || address.is_some_and(|address| address.endpoint.is_onion())
        || [HIDDEN_FILE, ONION_KEY].iter().any(|name| folder.join(name).exists())
}

/// Says so, once, when another machine is reached without Tor.
struct Announced(Route);

#[async_trait]
impl Dialer for Announced {
    async fn dial(&self, to: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        static SAID: Once = Once::new();
        if self.0.direct.is_some() && to.loopback().is_none() && !to.is_onion() {
            SAID.call_once(|| {
                // The command line shows this target even where it keeps no log.
                tracing::info!(
                    target: "ghostor_server::route",
                    "reaching the ledger at {to} without Tor, so it sees this machine's IP address"
                );
            });
        }
        self.0.dial(to, label).await
    }

    fn shun_exit(&self, to: &Endpoint, label: Label) -> bool {
        self.0.shun_exit(to, label)
    }
}
