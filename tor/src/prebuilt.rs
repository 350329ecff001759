//! A circuit that is built before its call. No stream is opened on it until then.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arti_client::isolation::StreamIsolation;
use arti_client::{DataStream, ErrorKind, HasKind, IsolationToken};
use tor_circmgr::{ClientDataTunnel, ClientOnionServiceDataTunnel, TargetPort};

use crate::bootstrap::Started;
use crate::spares::Spare;
use crate::visit::{Visit, begin_bare};

/// As long as Tor puts new streams on a circuit.
const GOOD_FOR: Duration = Duration::from_secs(600);

/// The circuit closes once this and its streams are dropped.
pub struct Prebuilt {
    to: (String, u16),
    /// By the clock that goes on while the machine sleeps.
    built: SystemTime,
    circuit: Circuit,
}

enum Circuit {
    Onion(Arc<ClientOnionServiceDataTunnel>),
    Exit(ClientDataTunnel),
}

impl Prebuilt {
    pub async fn new(tor: &Started, (host, port): (&str, u16)) -> Option<Self> {
        let circuit = if host.ends_with(".onion") {
            let visit = Visit::new(&tor.client, &tor.arti).ok()?;
            Circuit::Onion(visit.circuit(&tor.client, host).await.ok()?)
        } else {
            let directory = tor.client.dirmgr().ok()?.timely_netdir().ok()?;
            let alone =
                StreamIsolation::builder().owner_token(IsolationToken::new()).build().ok()?;
            let (manager, ports) = (tor.client.circmgr().ok()?, [TargetPort::ipv4(port)]);
            let circuit =
                manager.get_or_launch_exit((&*directory).into(), &ports, alone).await.ok()?;
            manager.retire_circ(&circuit.unique_id());
            Circuit::Exit(circuit)
        };
        Some(Self { to: (host.into(), port), built: SystemTime::now(), circuit })
    }

    pub fn leads_to(&self, (host, port): (&str, u16)) -> bool {
        self.to.0 == host && self.to.1 == port
    }

    pub async fn connect(&self, patience: Duration) -> Result<DataStream, ErrorKind> {
        let (host, port) = &self.to;
        match &self.circuit {
            Circuit::Onion(circuit) => begin_bare(circuit, *port, patience).await,
            Circuit::Exit(circuit) => {
                let stream =
                    tokio::time::timeout(patience, circuit.begin_stream(host, *port, None));
                stream.await.map_err(|_| ErrorKind::ExitTimeout)?.map_err(|error| error.kind())
            }
        }
    }
}

impl Spare for Prebuilt {
    fn is_usable(&self) -> bool {
        let is_closed = match &self.circuit {
            Circuit::Onion(circuit) => circuit.is_closed(),
            Circuit::Exit(circuit) => circuit.is_closed(),
        };
        !is_closed && self.built.elapsed().is_ok_and(|age| age < GOOD_FOR)
    }
}
