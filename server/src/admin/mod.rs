//! What an operator asks of a server. A running one is asked over its socket; for a backup or a
//! scrub of a stopped one, the same code runs in the caller's process.

mod archive;
mod backup;
mod check;
mod copy;
mod desk;
mod inspector;
mod messages;
mod payments;
mod restore;
mod scrub;
mod session;
mod socket;
mod survey;

use std::path::Path;

use ghostor_proto::Epoch;
use tokio::io::AsyncWrite;

pub use check::check;
pub use copy::copy;
pub use desk::Desk;
pub use inspector::Inspector;
pub use payments::{collect_payments, end_membership, enrol, members, mint_voucher};
pub use restore::restore;
pub use socket::Socket;
pub use survey::{Damage, Survey};

use crate::error::Error;
use crate::health::Status;
use messages::{Command, Reply};
use session::{Session, unexpected};

/// Makes the server that runs in `data` checkpoint now. Returns once the ledger has the epoch.
pub async fn close_epoch(data: &Path) -> Result<Epoch, Error> {
    match Session::with_running(data, Command::CloseEpoch).await?.next().await? {
        Some(Reply::Closed(epoch)) => Ok(epoch),
        _ => Err(unexpected()),
    }
}

/// Asks the server that runs in `data` how it is doing.
pub async fn status(data: &Path) -> Result<Status, Error> {
    match Session::with_running(data, Command::Status).await?.next().await? {
        Some(Reply::Status(status)) => Ok(status),
        _ => Err(unexpected()),
    }
}

/// Checks the checkpoints, and every object's chain, map proofs and content, whether or not a
/// server runs in `data`. It changes nothing. `progress` gets the survey so far.
pub async fn scrub(data: &Path, progress: impl FnMut(&Survey)) -> Result<Survey, Error> {
    match Session::with_any(data, Command::Scrub).await {
        Ok(session) => session.survey(None, progress).await,
        Err(error) => {
            let Some(damage) = error.damage() else { return Err(error) };
            let mut survey = Survey::default();
            survey.note(Damage::in_records(damage));
            Ok(survey)
        }
    }
}

/// Writes all of `data` as it was at one moment to `to`, whether or not a server runs in it. The
/// backup holds the server's secret keys. Content that cannot be read is left out, and reported.
pub async fn backup(
    data: &Path,
    to: &mut (impl AsyncWrite + Send + Unpin),
    progress: impl FnMut(&Survey),
) -> Result<Survey, Error> {
    let mut archive = archive::Writer::new(to);
    let session = Session::with_any(data, Command::Backup).await?;
    let survey = session.survey(Some(&mut archive), progress).await?;
    archive.finish().await?;
    Ok(survey)
}
