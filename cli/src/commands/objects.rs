//! Storing and reading.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::Result;
use ghostor_sdk::{Epoch, GetOptions, ObjectInfo, PutOptions, User, Version};
use serde_json::{Value, json};

use crate::args::Put;
use crate::input::{destination, is_standard_stream};
use crate::output::{Output, access_word, transfer_bar};

pub async fn put(user: &User, args: Put, output: Output) -> Result<()> {
    let Put { name, file, if_version, if_absent, meta } = args;
    let mut options = match if_version {
        Some(version) => PutOptions::default().if_version(Version(version)),
        None if if_absent => PutOptions::default().if_absent(),
        None => PutOptions::default(),
    };
    for (key, value) in meta {
        options = options.metadata(key, value);
    }
    let bar = transfer_bar(file.metadata().ok().filter(|m| m.is_file()).map(|m| m.len()));
    let options = options.progress(move |bytes| bar.set_position(bytes));
    let written = match is_standard_stream(&file) {
        true => user.put_stream(&name, tokio::io::stdin(), options).await?,
        false => user.put_file(&name, &file, options).await?,
    };

    let (size, stamp) = (written.size, written.stamp());
    let message = match written.version {
        Some(version) => format!("stored {name}: {size} bytes, version {version}"),
        None => format!("stored {name}: {size} bytes, which a concurrent write has replaced"),
    };
    let value = json!({
        "name": name,
        "object_id": stamp.object.to_string(),
        "version": written.version.map(|version| version.0),
        "size": size,
        "epoch": stamp.epoch.0,
    });
    Ok(output.done(value, &message)?)
}

pub async fn get(
    user: &User,
    name: &str,
    file: Option<PathBuf>,
    range: Option<RangeInclusive<u64>>,
    output: Output,
) -> Result<()> {
    let file = destination(file, output.json)?;
    let options =
        range.map_or_else(GetOptions::default, |range| GetOptions::default().range(range));
    // A bar would be drawn over content that goes to the same terminal.
    let shows_content = file.is_none() && std::io::IsTerminal::is_terminal(&std::io::stdout());
    let bar = if shows_content { indicatif::ProgressBar::hidden() } else { transfer_bar(Some(0)) };
    let weak = bar.downgrade();
    let options = options
        .progress(move |bytes| weak.upgrade().iter().for_each(|bar| bar.set_position(bytes)));

    let mut download = user.download(name, options).await?;
    bar.set_length(download.remaining());
    match &file {
        Some(file) => download.save(file).await?,
        None => download.write_to(&mut tokio::io::stdout()).await?,
    }
    drop(bar);
    Ok(output.result::<&str>(describe(name, download.info(), download.stamp().epoch), [])?)
}

pub async fn stat(user: &User, name: &str, output: Output) -> Result<()> {
    let info = user.stat(name).await?;
    let mut lines = vec![
        format!("name       {name}"),
        format!("object id  {}", info.object_id),
        format!("version    {}", info.version),
        format!("size       {}", info.size),
        format!("access     {}", access_word(info.access)),
    ];
    lines.extend(modified(&info).map(|time| format!("modified   {time}")));
    lines.extend(info.metadata.iter().map(|(key, value)| format!("metadata   {key}={value}")));
    Ok(output.result(describe(name, &info, info.stamp().epoch), lines)?)
}

pub async fn list(user: &User, prefix: &str, output: Output) -> Result<()> {
    let listings = user.list(prefix).await?;
    let value = listings.iter().map(|listing| {
        let object_id = listing.object_id.to_string();
        json!({ "name": listing.name, "object_id": object_id, "owned": listing.owned })
    });
    Ok(output.result(value.collect(), listings.iter().map(|listing| &listing.name))?)
}

fn modified(info: &ObjectInfo) -> Option<String> {
    info.modified.map(|time| humantime::format_rfc3339_seconds(time).to_string())
}

fn describe(name: &str, info: &ObjectInfo, epoch: Epoch) -> Value {
    json!({
        "name": name,
        "object_id": info.object_id.to_string(),
        "version": info.version.0,
        "size": info.size,
        "access": access_word(info.access),
        "modified": modified(info),
        "metadata": info.metadata,
        "epoch": epoch.0,
    })
}
