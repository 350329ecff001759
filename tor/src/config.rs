//! Our few settings, turned into Arti's.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;

use arti_client::TorClientConfig;
use arti_client::config::pt::TransportConfigBuilder;
use arti_client::config::{BridgeConfigBuilder, CfgPath, TorClientConfigBuilder};

use crate::in_full;

pub struct Config {
    /// For guards, the directory and any onion key. Several processes may share it.
    pub folder: PathBuf,
    /// Lines as Tor's bridge service hands them out.
    pub bridges: Vec<String>,
    /// Further settings, as Arti's TOML.
    pub arti: String,
    /// How long a start may make no progress, and a connection may take.
    pub timeout: Duration,
}

impl Config {
    pub fn validate(&self) -> Result<(), String> {
        self.builder()?.build().map(drop).map_err(|error| in_full(&error))
    }

    pub(crate) fn for_arti(&self) -> Result<TorClientConfig, String> {
        let mut builder = self.builder()?;
        let folder = std::path::absolute(&self.folder).map_err(|error| error.to_string())?;
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
        made.map_err(|error| format!("{}: {error}", folder.display()))?;
        let inside = |name: &str| CfgPath::new_literal(folder.join(name));
        builder.storage().state_dir(inside("state")).cache_dir(inside("cache"));
        // What is above the folder is its user's choice, as it is for our own keys.
        builder.storage().permissions().ignore_prefix(folder.parent().unwrap_or(&folder));
        builder.build().map_err(|error| in_full(&error))
    }

    fn builder(&self) -> Result<TorClientConfigBuilder, String> {
        let mut builder =
            parse(&self.arti).map_err(|problem| format!("`tor_config`: {problem}"))?;
        let has_own_transports = !builder.bridges().transports().is_empty();
        let mut transports = Vec::new();
        for line in &self.bridges {
            let bridge: BridgeConfigBuilder =
                line.trim().parse().map_err(|error| format!("a bridge line is wrong: {error}"))?;
            let name = bridge.get_transport().filter(|name| !["", "-", "bridge"].contains(name));
            transports.extend(name.filter(|_| !has_own_transports).map(String::from));
            builder.bridges().bridges().push(bridge);
        }
        transports.sort();
        transports.dedup();
        for name in transports {
            builder.bridges().transports().push(installed_transport(&name)?);
        }
        Ok(builder)
    }
}

/// A mistyped key must not pass: it could be the one that was to keep the user behind a bridge.
fn parse(text: &str) -> Result<TorClientConfigBuilder, String> {
    let mut unknown = None;
    let document = toml::Deserializer::parse(text).map_err(|error| error.to_string())?;
    let builder = serde_ignored::deserialize(document, |key| unknown = Some(key.to_string()))
        .map_err(|error| error.to_string())?;
    unknown.map_or(Ok(builder), |key| Err(format!("unknown key `{key}`")))
}

/// A disguise for Tor's traffic is a program of its own, which is looked for on the `PATH`.
fn installed_transport(name: &str) -> Result<TransportConfigBuilder, String> {
    let programs: &[&str] = match name {
        "obfs4" | "meek_lite" => &["lyrebird", "obfs4proxy"],
        "snowflake" => &["snowflake-client", "lyrebird"],
        _ => &["lyrebird"],
    };
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = || std::env::split_paths(&path).filter(|folder| folder.is_absolute());
    let mut candidates =
        programs.iter().flat_map(|program| folders().map(move |f| f.join(program)));
    let program = candidates.find(|candidate| candidate.is_file()).ok_or_else(|| {
        format!("{name} bridges need the program {}; install it", programs.join(" or "))
    })?;
    let mut transport = TransportConfigBuilder::default();
    transport.protocols(vec![name.parse().map_err(|error| in_full(&error))?]);
    transport.path(CfgPath::new_literal(program));
    Ok(transport)
}
