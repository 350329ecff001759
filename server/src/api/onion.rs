//! The server as an onion service.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ghostor_io::serve::Visitors;
use ghostor_io::{Connection, EmbeddedTor};
use ghostor_proto::Endpoint;
use ghostor_proto::wire::Describe;

use crate::error::Error;

const LONGEST_WAIT: Duration = Duration::from_secs(180);

#[cfg(feature = "tor")]
pub async fn publish(tor: &EmbeddedTor) -> Result<(Endpoint, Visitors), Error> {
    use futures_util::StreamExt;

    /// Part of every address and link that has been handed out, so it does not follow `listen`.
    const PORT: u16 = 7400;
    let service = tor.0.publish(PORT).await.map_err(|error| Error::setup(error.to_string()))?;
    let endpoint = format!("{}:{PORT}", service.host).parse();
    let visitors = service.connections.map(|stream| Box::new(stream) as _).boxed();
    Ok((endpoint.map_err(|_| Error::setup("Tor made a bad onion address"))?, visitors))
}

#[cfg(not(feature = "tor"))]
pub async fn publish(_: &EmbeddedTor) -> Result<(Endpoint, Visitors), Error> {
    Err(Error::setup("this program was built without the `tor` feature"))
}

/// Tor's own view of whether a service is reachable is unreliable, so this visits it.
pub async fn wait_until_reachable(tor: Arc<EmbeddedTor>, endpoint: &Endpoint) {
    tracing::info!("publishing {endpoint}, and waiting until it can be reached");
    let mut visit = Connection::new(tor, endpoint.clone(), None);
    let reached = async {
        while visit.exchange(&Describe, None, Bytes::new()).await.is_err() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    if tokio::time::timeout(LONGEST_WAIT, reached).await.is_err() {
        tracing::warn!("the onion service cannot be reached yet; Tor goes on trying");
    }
}
