//! The S3 gateway.

use anyhow::{Result, bail};
use ghostor_io::serve;
use ghostor_proto::crypto::random;
use ghostor_s3::Gateway;
use ghostor_sdk::{Endpoint, User};
use serde_json::json;

use super::stop_signal;
use crate::log;
use crate::output::{Output, tell};

const VARIABLES: [&str; 2] = ["GHOSTOR_S3_ACCESS_KEY", "GHOSTOR_S3_SECRET_KEY"];

pub async fn serve(
    user: &User,
    listen: &Endpoint,
    has_folders: bool,
    output: Output,
) -> Result<()> {
    log::show_progress_of_tor();
    let given = VARIABLES.map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()));
    let (access_key, secret_key, are_made_up) = match given {
        [Some(access_key), Some(secret_key)] => (access_key, secret_key, false),
        [None, None] => (hex::encode_upper(random::<10>()), hex::encode(random::<20>()), true),
        _ => bail!("set both {} and {}, or neither", VARIABLES[0], VARIABLES[1]),
    };
    let (stop, listener) = (stop_signal()?, serve::bind(listen).await?);
    let gateway = match has_folders {
        true => Gateway::of_folders(user.clone(), &access_key, &secret_key).await?,
        false => Gateway::new(user.clone(), &access_key, &secret_key)?,
    };
    if listen.loopback().is_none() {
        tell("warning: the gateway speaks plain HTTP, so this network sees your names and content");
    }
    let url = format!("http://{}", listener.local_addr()?);
    let (mut value, mut lines) = (json!({ "url": url }), vec![url]);
    if are_made_up {
        lines.extend([
            format!("AWS_ACCESS_KEY_ID={access_key}"),
            format!("AWS_SECRET_ACCESS_KEY={secret_key}"),
        ]);
        (value["access_key"], value["secret_key"]) = (access_key.into(), secret_key.into());
    }
    output.result(value, lines)?;
    tokio::select! {
        () = gateway.serve(listener) => {}
        () = stop => {}
    }
    Ok(())
}
