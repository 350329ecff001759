//! Joining the Tor network, with progress in the log and a bound on the wait.

use std::sync::Arc;
use std::time::Duration;

use arti_client::{BootstrapBehavior, TorClientConfig};
use tokio::time::{Instant, interval_at};

use crate::{Client, Config, Error, in_full, runtime};

const REPORT_EVERY: Duration = Duration::from_secs(1);

pub struct Started {
    pub client: Arc<Client>,
    pub arti: TorClientConfig,
    _tasks: Option<runtime::Scope>,
}

/// Unless `is_scoped`, Arti ends its tasks in its own time, once the last stream has gone.
pub async fn start(config: &Config, is_scoped: bool) -> Result<Arc<Started>, Error> {
    // Arti uses the process's default, and panics without one. An application's own choice stays.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let setup = |error: &(dyn std::error::Error + 'static)| Error::Setup(in_full(error));
    let runtime = match is_scoped {
        true => runtime::scoped().map(|(runtime, tasks)| (runtime, Some(tasks))),
        false => runtime::lasting().map(|runtime| (runtime, None)),
    };
    let (runtime, _tasks) = runtime.map_err(|error| setup(&error))?;
    let arti = config.for_arti().map_err(Error::Setup)?;
    let builder = Client::with_runtime(runtime)
        .config(arti.clone())
        .bootstrap_behavior(BootstrapBehavior::Manual);
    let client = builder.create_unbootstrapped_async().await.map_err(|error| setup(&error))?;
    tokio::select! {
        done = client.bootstrap() => done.map_err(|error| Error::Network(in_full(&error)))?,
        stalled = report_until_stalled(&client, config.timeout) => return Err(stalled),
    }
    Ok(Arc::new(Started { client, arti, _tasks }))
}

/// A slow link is given its time, as long as it gets further.
async fn report_until_stalled(client: &Client, timeout: Duration) -> Error {
    let mut ticks = interval_at(Instant::now() + REPORT_EVERY, REPORT_EVERY);
    let (mut furthest, mut since) = (None, Instant::now());
    loop {
        ticks.tick().await;
        let status = client.bootstrap_status();
        let percent = Some((status.as_frac() * 100.0) as u8);
        if percent > furthest {
            tracing::info!("starting Tor: {status}");
            (furthest, since) = (percent, Instant::now());
        } else if since.elapsed() >= timeout {
            return Error::Network(status.to_string());
        }
    }
}
