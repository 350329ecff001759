//! The one way out: server, tokens and ledger are all reached through the same dialer.

use std::path::Path;
use std::sync::Arc;

use ghostor_io::agent::ThroughAgent;
use ghostor_io::{Connection, Dialer, Direct, EmbeddedTor, Label, Route, Socks};
use ghostor_ledger::Ledger;
use ghostor_proto::{Descriptor, Endpoint, LedgerIdentity};

use super::settings::Settings;
use crate::Options;
use crate::error::{Error, Result};
use crate::transport::Line;

pub struct Network {
    pub settings: Settings,
    pub options: Options,
    pub dialer: Arc<dyn Dialer>,
}

impl Network {
    pub fn new(folder: &Path, settings: Settings, options: Options) -> Result<Self> {
        let wanted = &settings.transport;
        let dialer: Arc<dyn Dialer> = match (&options.dialer, &wanted.socks) {
            (Some(dialer), _) => dialer.clone(),
            (None, Some(proxy)) => Arc::new(Socks {
                proxy: proxy.clone(),
                timeout: wanted.tor.timeout,
                without_login: wanted.socks_without_login,
            }),
            (None, None) => Arc::new(Route {
                tor: Arc::new(ThroughAgent::new(folder, EmbeddedTor::new(folder, &wanted.tor)?)),
                direct: wanted.direct.then_some(Direct { prefix: wanted.ipv6_prefix }),
            }),
        };
        Ok(Self { settings, options, dialer })
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.settings.server.endpoint
    }

    /// Without a `server`, whoever answers is let through, which is only for asking it who it is.
    pub fn line(&self, server: Option<&Descriptor>, label: Label) -> Line {
        let key = server.map(|server| server.signing_key);
        let connection = Connection::new(self.dialer.clone(), self.endpoint().clone(), key);
        Line::new(connection.labelled(label), self.settings.max_work_bits, self.options.patience)
    }

    pub fn ledger(&self, server: &Descriptor) -> Result<Arc<dyn Ledger>> {
        if let (None, LedgerIdentity::Evm(chain)) = (&self.settings.ledger, server.ledger) {
            let id = chain.chain_id;
            return Err(Error::Ledger(format!(
                "the server suggests no endpoint for its chain, {id}; pass one with --ledger"
            )));
        }
        let hosted = || format!("http://{}", self.endpoint());
        let url = self.settings.ledger.clone().unwrap_or_else(hosted);
        ghostor_ledger::connect(&url, server, self.dialer.clone()).map_err(Error::ledger)
    }
}
