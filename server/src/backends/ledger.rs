//! The ledger that a data folder belongs to.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ghostor_io::{Dialer, files};
use ghostor_ledger::{Ledger, LedgerError};
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::{Descriptor, LedgerIdentity, ServerId};

use super::deployment;
use super::route::dialer;
use crate::config::data_dir::{HOSTED_LEDGER, LEDGER_URL_FILE, read_identity};
use crate::config::{PaymentKind, Settings};
use crate::error::Error;

const LEDGER_START: Duration = Duration::from_secs(5);

/// The ledger of a server that may be running, or may have been deployed and never started.
pub fn ledger_of(
    folder: &Path,
    mut settings: Settings,
) -> Result<(Option<ServerId>, Arc<dyn Ledger>), Error> {
    let (_, dialer) = dialer(folder, &settings)?;
    match (read_identity(folder)?.map(|identity| identity.public), deployment::pinned(folder)?) {
        (Some(server), _) if server.descriptor().ledger.is_hosted() => {
            Err(Error::setup("this server hosts its own ledger; see `ghostor server status`"))
        }
        (Some(server), _) => Ok((
            Some(server.id()),
            open_ledger(folder, server.descriptor(), &mut settings, dialer)?.0,
        )),
        (None, Some(pinned)) => {
            let url = ledger_url(folder, &mut settings)?;
            Ok((None, deployment::open(folder, &url, pinned, &settings, dialer)?))
        }
        (None, None) => Err(files::invalid(folder, "it holds no server and no deployment").into()),
    }
}

/// An endpoint that cannot tell does not stop the server. Each buyer asks again before paying.
pub async fn require_collectable(ledger: &dyn Ledger, settings: &Settings) -> Result<(), Error> {
    if settings.payments.contains(&PaymentKind::Chain) && !settings.salvage {
        match ledger.try_collecting().await {
            Err(locked @ LedgerError::CannotCollect) => {
                return Err(Error::setup(format!("{locked}; take \"chain\" out of `payments`")));
            }
            Err(error) => {
                tracing::warn!("cannot find out whether payments can be collected: {error}")
            }
            Ok(()) => {}
        }
    }
    Ok(())
}

/// The ledger may have been started at the same moment as the server.
pub async fn identify(url: &str, dialer: Arc<dyn Dialer>) -> Result<LedgerIdentity, LedgerError> {
    let start = Instant::now();
    loop {
        match ghostor_ledger::identify(url, dialer.clone()).await {
            Err(LedgerError::Unreachable(_)) if start.elapsed() < LEDGER_START => {
                tokio::time::sleep(LEDGER_START / 50).await;
            }
            result => return result,
        }
    }
}

pub fn open_ledger(
    folder: &Path,
    server: &Descriptor,
    settings: &mut Settings,
    dialer: Arc<dyn Dialer>,
) -> Result<(Arc<dyn Ledger>, Option<MockLedger>), Error> {
    if server.ledger.is_hosted() {
        let hosted = MockLedger::open(&folder.join(HOSTED_LEDGER))?;
        return Ok((Arc::new(hosted.clone()), Some(hosted)));
    }
    let url = ledger_url(folder, settings)?;
    let ledger = match server.ledger.is_chain() {
        true => deployment::open(folder, &url, server.ledger, settings, dialer)?,
        false => ghostor_ledger::connect(&url, server, dialer)?,
    };
    Ok((ledger, None))
}

fn ledger_url(folder: &Path, settings: &mut Settings) -> Result<String, Error> {
    let url = match settings.ledger.take() {
        Some(url) => url,
        None => files::read_text(&folder.join(LEDGER_URL_FILE))
            .map_err(|error| Error::setup(format!("pass --ledger URL ({error})")))?
            .to_string(),
    };
    Ok(settings.ledger.insert(url.trim().into()).clone())
}
