//! Connecting to an onion service.
//!
//! Arti's client keeps a record for each isolation for 48 hours, and searches them all for every
//! connection. Sharing records would share descriptors, and a service that hands out a new one each
//! time could link calls by that. So each visit has a connector of its own, and ends with it.

use std::sync::Arc;
use std::time::Duration;

use arti_client::isolation::StreamIsolation;
use arti_client::{DataStream, ErrorKind, HasKind, TorClientConfig};
use futures_util::{StreamExt, stream};
use tor_circmgr::ClientOnionServiceDataTunnel;
use tor_hsclient::{HsClientConnector, HsClientSecretKeys};
use tor_proto::client::stream::StreamParameters;

use crate::Client;
use crate::runtime::{self, Runtime, Scope};

/// Its streams to one service share a circuit.
pub struct Visit {
    connector: HsClientConnector<Runtime>,
    /// The connector's tasks would keep it for ten minutes more.
    _tasks: Scope,
}

impl Visit {
    pub fn new(client: &Client, config: &TorClientConfig) -> Result<Self, ErrorKind> {
        let (runtime, _tasks) = runtime::scoped().map_err(|_| ErrorKind::ReactorShuttingDown)?;
        let (pool, no_housekeeping) = (client.hs_circ_pool().map_err(kind)?, stream::empty());
        let connector = HsClientConnector::new(runtime, pool, config, no_housekeeping.boxed());
        Ok(Self { connector: connector.map_err(kind)?, _tasks })
    }

    /// `patience` is for the service's answer, once there is a circuit to it.
    pub async fn connect(
        &self,
        client: &Client,
        (host, port): (&str, u16),
        patience: Duration,
    ) -> Result<DataStream, ErrorKind> {
        begin_bare(&*self.circuit(client, host).await?, port, patience).await
    }

    pub async fn circuit(
        &self,
        client: &Client,
        host: &str,
    ) -> Result<Arc<ClientOnionServiceDataTunnel>, ErrorKind> {
        // Whatever stands before the last two labels is the service's own affair.
        let name = host.rmatch_indices('.').nth(1).map_or(host, |(dot, _)| &host[dot + 1..]);
        let service = name.parse().map_err(|_| ErrorKind::InvalidStreamTarget)?;
        let directory = client.dirmgr().map_err(kind)?.timely_netdir().map_err(kind)?;
        let (keys, all) = (HsClientSecretKeys::default(), StreamIsolation::no_isolation());
        self.connector.get_or_launch_tunnel(&directory, service, keys, all).await.map_err(kind)
    }
}

/// As every Tor client does, it tells the service the port and nothing else.
pub async fn begin_bare(
    circuit: &ClientOnionServiceDataTunnel,
    port: u16,
    patience: Duration,
) -> Result<DataStream, ErrorKind> {
    let mut bare = StreamParameters::default();
    bare.suppress_hostname().suppress_begin_flags().optimistic(false);
    let stream = tokio::time::timeout(patience, circuit.begin_stream("", port, Some(bare)));
    stream.await.map_err(|_| ErrorKind::RemoteNetworkTimeout)?.map_err(kind)
}

fn kind(error: impl HasKind) -> ErrorKind {
    error.kind()
}
