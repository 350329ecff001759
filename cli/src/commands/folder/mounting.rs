//! `ghostor mount`

use anyhow::Result;
use ghostor_sdk::User;
use ghostor_sdk::folder::{Consistency, Folder, MountOptions};
use serde_json::{Value, json};

use super::showing::with_path;
use crate::args::{Level, MountArgs};
use crate::commands::stop_signal;
use crate::log;
use crate::output::{Exit, Output, tell};

pub async fn mount(user: &User, args: MountArgs, output: Output) -> Result<Exit> {
    let folder = user.folders().open(&args.folder)?;
    let Some(directory) = &args.directory else { return status(&folder, output).await };
    log::show_progress_of_tor();
    let mut stop = Box::pin(stop_signal()?);
    let mount = tokio::select! {
        mount = folder.mount(directory, options(&args)) => mount?,
        () = &mut stop => return Ok(Exit::Done),
    };
    let place = directory.to_string_lossy();
    output.result(json!({ "mounted": place }), [format!("mounted at {place}")])?;
    tokio::select! {
        () = mount.ended() => {}
        () = stop => {}
    }
    // A second signal gives up on sending.
    let again = stop_signal()?;
    let is_sent = tokio::select! {
        unsent = mount.unmount() => unsent.is_empty(),
        () = again => folder.mount_status().await?.unsent.is_empty(),
    };
    if !is_sent {
        tell("changes wait in the home, and the next mount sends them; `--status` lists them");
    }
    Ok(if is_sent { Exit::Done } else { Exit::Error })
}

fn options(args: &MountArgs) -> MountOptions {
    let consistency = match args.consistency {
        Level::Linearizable => Consistency::Linearizable,
        Level::Sequential => Consistency::Sequential,
        Level::Eventual => Consistency::Eventual,
    };
    MountOptions::default()
        .consistency(consistency)
        .close_to_open(!args.no_close_to_open)
        .refresh(args.refresh)
        .read_only(args.read_only)
        .at(args.at)
        .cache_bytes(u64::from(args.cache_mib) << 20)
        .afresh(args.afresh)
}

async fn status(folder: &Folder, output: Output) -> Result<Exit> {
    let status = folder.mount_status().await?;
    let unsent = Value::from_iter(status.unsent.iter().map(|path| with_path(json!({}), path)));
    if !output.json {
        tell(&format!(
            "mounts running: {}, changes not sent: {}",
            status.mounts,
            status.unsent.len()
        ));
    }
    let lines = status.unsent.iter().map(ToString::to_string);
    output.result(json!({ "mounts": status.mounts, "unsent": unsent }), lines)?;
    Ok(Exit::Done)
}
