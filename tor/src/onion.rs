//! Hosting an onion service.

use std::collections::VecDeque;
use std::sync::Arc;

use arti_client::config::onion_service::OnionServiceConfigBuilder;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use safelog::DisplayRedacted;
use tokio::sync::oneshot;
use tor_cell::relaycell::msg::Connected;
use tor_hsservice::{RendRequest, StreamRequest};
use tor_proto::stream::IncomingStreamRequest;

use crate::{Error, Stream, Tor, in_full};

/// Names the key's folder, so it must never change.
const NICKNAME: &str = "ghostor";
/// Far above what the calls of one pseudonym need at once.
const MAX_STREAMS_PER_CIRCUIT: u32 = 256;
const MAX_CIRCUITS_BEING_BUILT: usize = 256;
/// Past this many, the oldest takes no more streams, and closes after its last.
const MAX_CIRCUITS: usize = 4096;

pub struct OnionService {
    /// The `….onion` name.
    pub host: String,
    /// Dropping it ends the service.
    pub connections: BoxStream<'static, Box<dyn Stream>>,
}

impl Tor {
    /// Makes the key on first use. It takes a while longer until clients find the service.
    pub fn publish(&self, port: u16) -> BoxFuture<'_, Result<OnionService, Error>> {
        async move { launch(self.started().await?.client.clone(), port).map_err(Error::Setup) }
            .boxed()
    }
}

fn launch(client: Arc<crate::Client>, port: u16) -> Result<OnionService, String> {
    let mut config = OnionServiceConfigBuilder::default();
    config.nickname(NICKNAME.parse().map_err(|error| in_full(&error))?);
    config.max_concurrent_streams_per_circuit(MAX_STREAMS_PER_CIRCUIT);
    let config = config.build().map_err(|error| in_full(&error))?;
    let launched = client.launch_onion_service(config).map_err(|error| in_full(&error))?;
    let (service, visitors) = launched.ok_or("the onion service is switched off")?;
    let name = service.onion_address().ok_or("the onion service has no key")?;

    let mut circuits: VecDeque<oneshot::Sender<()>> = VecDeque::new();
    let connections = visitors
        .map(RendRequest::accept)
        .buffer_unordered(MAX_CIRCUITS_BEING_BUILT)
        .filter_map(|circuit| async { circuit.ok() })
        // On tasks, so that a circuit that takes no answer holds up no other.
        .flat_map_unordered(None, move |requests| {
            let _lives_as_long = (&service, &client);
            circuits.retain(|circuit| !circuit.is_closed());
            circuits.truncate(MAX_CIRCUITS - 1);
            let (keep, dropped) = oneshot::channel();
            circuits.push_front(keep);
            requests
                .take_until(dropped)
                .then(move |request| tokio::spawn(accept(request, port)))
                .boxed()
        })
        .filter_map(|accepted| async { accepted.ok().flatten() });
    Ok(OnionService {
        host: name.display_unredacted().to_string(),
        connections: connections.boxed(),
    })
}

async fn accept(request: StreamRequest, port: u16) -> Option<Box<dyn Stream>> {
    if !matches!(request.request(), IncomingStreamRequest::Begin(begin) if begin.port() == port) {
        let _ = request.shutdown_circuit();
        return None;
    }
    Some(Box::new(request.accept(Connected::new_empty()).await.ok()?))
}
