//! Whether a server would start, found out without starting it.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use ghostor_io::{EmbeddedTor, files, serve};
use ghostor_ledger::Ledger;
use ghostor_proto::Epoch;

use super::Inspector;
use crate::backends::{self, Site};
use crate::config::data_dir::{ACCOUNT_FILE, KEY_FILE, PLACEMENT_FILE};
use crate::config::{PaymentKind, Settings};
use crate::epochs::first_unpublished;
use crate::error::Error;
use crate::gate::Disk;

/// Fails with whatever would stop a server with these settings in `data`, or would expose its keys.
/// Otherwise returns what it has found, a sentence each. It signs and publishes nothing, and
/// changes no record. It sets up a database's empty tables, and puts a probe in a bucket and deletes it.
pub async fn check(data: &Path, settings: Settings) -> Result<Vec<String>, Error> {
    settings.validate()?;
    EmbeddedTor::new(data, &settings.tor()?)?.validate().map_err(Error::setup)?;
    let mut found = vec!["the settings are valid".to_owned()];
    if Disk::of(data, settings.min_free_bytes).require_room(0).is_err() {
        return Err(files::invalid(data, "the disk is full").into());
    }
    let is_set_up = backends::inspect(data, &settings)?;
    if is_set_up {
        for key_file in [KEY_FILE, ACCOUNT_FILE, PLACEMENT_FILE].map(|name| data.join(name)) {
            if key_file.metadata().is_ok_and(|status| status.permissions().mode() & 0o077 != 0) {
                return Err(files::invalid(&key_file, "others can read it; `chmod 600` it").into());
            }
        }
        found.push("the keys are whole, and private".into());
    }
    if let Ok(status) = super::status(data).await {
        if !status.problems.is_empty() {
            return Err(Error::setup(format!(
                "the running server says: {}",
                status.problems.join("; ")
            )));
        }
        found.push("a server is running in the folder, and reports no problem".into());
        return Ok(found);
    }
    for place in [&settings.listen].into_iter().chain(&settings.metrics) {
        serve::bind(place).await?;
    }
    if !is_set_up {
        if settings.payments.contains(&PaymentKind::Chain) {
            let (_, ledger) = backends::ledger_of(data, settings.clone())?;
            backends::require_collectable(&*ledger, &settings).await?;
        }
        found.extend(Site::new(data, &settings)?.try_out(&settings).await?);
        found.push("the folder is new, and the first start will set it up".into());
        return Ok(found);
    }
    let folder = backends::open_to_read(data, settings).await?;
    if !folder.parts.settings.salvage {
        folder.parts.blobs.try_writing(Duration::ZERO).await?;
    }
    found.extend(folder.parts.blobs.warning());
    let (ledger, publishes_on) =
        (folder.parts.identity.public.descriptor().ledger, folder.parts.ledger.clone());
    let stopped = Inspector::of_stopped(folder.parts).await?;
    let (compared, sealed) =
        (compare(&stopped, &*publishes_on).await, stopped.history.timeline.sealed());
    stopped.close().await;
    found.push(format!("the records open, and reach epoch {sealed}"));
    found.push(match compared {
        Ok(_) if ledger.is_hosted() => {
            "their ledger is in the same folder, so nothing shows whether this is an old copy"
                .into()
        }
        Ok(_) => "they agree with the ledger".into(),
        Err(away) if away.is_ledger_away() => format!("they could not be compared: {away}"),
        Err(error) => return Err(error),
    });
    Ok(found)
}

/// Fails if the records have lost a commit, or lack a checkpoint that the ledger has.
async fn compare(stopped: &Inspector, ledger: &dyn Ledger) -> Result<Epoch, Error> {
    stopped.store.require_no_rollback().await?;
    first_unpublished(&stopped.server, ledger, &stopped.store).await
}
