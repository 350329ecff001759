//! Finds the host that takes writes. The client library tries one after another, and waits for ever
//! on one that accepts the connection and says nothing, as a frozen machine or its proxy does.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use deadpool_postgres::Connect;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::task::JoinHandle;
use tokio_postgres::config::Host;
use tokio_postgres::{Client, Config, Error};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::url::{CONNECT_TIMEOUT, USUAL_PORT};

/// All hosts have their try within this, which leaves the last some of the pool's patience.
const ALL_TRIED_WITHIN: Duration = Duration::from_secs(6);

/// With the task that drives it.
type Connected = (Client, JoinHandle<()>);

#[derive(Clone)]
pub struct Hosts {
    config: Config,
    tls: MakeRustlsConnect,
    /// The one that answered last, which is tried first.
    preferred: Arc<AtomicUsize>,
}

impl Hosts {
    pub fn new(config: Config, tls: MakeRustlsConnect) -> Self {
        Self { config, tls, preferred: Arc::default() }
    }

    pub async fn reach(&self) -> Result<Connected, Error> {
        let (hosts, first) = (self.config.get_hosts(), self.preferred.load(Ordering::Relaxed));
        let (ports, addresses) = (self.config.get_ports(), self.config.get_hostaddrs());
        let lists_agree = (ports.len() <= 1 || ports.len() == hosts.len())
            && (addresses.is_empty() || addresses.len() == hosts.len());
        let order = (first..hosts.len()).chain(0..first).filter(|_| lists_agree);
        let try_host = |at: usize| async move {
            let port = *ports.get(at).or(ports.first()).unwrap_or(&USUAL_PORT);
            let connected = self.reach_host(&hosts[at], port, addresses.get(at).copied()).await?;
            self.preferred.store(at, Ordering::Relaxed);
            Ok(connected)
        };
        match self.first_success(order.map(try_host).collect()).await {
            Some(outcome) => outcome,
            // The library says what is wrong with the lists.
            None => self.connect_to(self.config.clone()).await,
        }
    }

    /// A name may have several addresses, too.
    async fn reach_host(
        &self,
        host: &Host,
        port: u16,
        address: Option<IpAddr>,
    ) -> Result<Connected, Error> {
        let mut config = without_hosts(&self.config);
        let mut addresses = Vec::from_iter(address);
        match host {
            Host::Unix(folder) => config.host_path(folder).port(port),
            Host::Tcp(name) => {
                if addresses.is_empty() {
                    let found = tokio::net::lookup_host((name.as_str(), port)).await;
                    addresses.extend(found.into_iter().flatten().map(|place| place.ip()));
                }
                config.host(name).port(port)
            }
        };
        let try_address = |address| self.connect_to(config.clone().hostaddr(address).clone());
        match self.first_success(addresses.into_iter().map(try_address).collect()).await {
            Some(outcome) => outcome,
            None => self.connect_to(config).await,
        }
    }

    async fn connect_to(&self, config: Config) -> Result<Connected, Error> {
        let (client, connection) = config.connect(self.tls.clone()).await?;
        Ok((client, tokio::spawn(async { drop(connection.await) })))
    }

    /// Begins each try once another has failed or is slow. A slow one goes on, since it may be the
    /// only one that can succeed. Gives the last failure if all fail, and `None` if there are none.
    async fn first_success(
        &self,
        tries: Vec<impl Future<Output = Result<Connected, Error>>>,
    ) -> Option<Result<Connected, Error>> {
        let patience = self.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let patience = patience.min(ALL_TRIED_WITHIN / tries.len().max(1) as u32);
        let (mut waiting, mut under_way) = (tries.into_iter(), FuturesUnordered::new());
        let mut failure = None;
        loop {
            under_way.extend(waiting.next());
            match tokio::time::timeout(patience, under_way.next()).await {
                Ok(Some(Ok(connected))) => return Some(Ok(connected)),
                Ok(Some(Err(error))) => failure = Some(Err(error)),
                Ok(None) => return failure,
                Err(_slow) => {}
            }
        }
    }
}

impl Connect for Hosts {
    fn connect(&self, _: &Config) -> BoxFuture<'_, Result<Connected, Error>> {
        Box::pin(self.reach())
    }
}

/// The library has no way to take a host out.
fn without_hosts(all: &Config) -> Config {
    let mut one = Config::new();
    one.ssl_mode(all.get_ssl_mode())
        .ssl_negotiation(all.get_ssl_negotiation())
        .channel_binding(all.get_channel_binding())
        .target_session_attrs(all.get_target_session_attrs())
        .keepalives(all.get_keepalives())
        .keepalives_idle(all.get_keepalives_idle());
    all.get_user().map(|user| one.user(user));
    all.get_password().map(|password| one.password(password));
    all.get_dbname().map(|name| one.dbname(name));
    all.get_options().map(|options| one.options(options));
    all.get_application_name().map(|name| one.application_name(name));
    all.get_connect_timeout().map(|timeout| one.connect_timeout(*timeout));
    all.get_tcp_user_timeout().map(|timeout| one.tcp_user_timeout(*timeout));
    all.get_keepalives_interval().map(|interval| one.keepalives_interval(interval));
    all.get_keepalives_retries().map(|retries| one.keepalives_retries(retries));
    one
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_host_keeps_every_other_option() {
        let options = "user=a password=b dbname=c options=d application_name=e sslmode=require \
            sslnegotiation=direct connect_timeout=1 tcp_user_timeout=2 keepalives=0 \
            keepalives_idle=3 keepalives_interval=4 keepalives_retries=5 \
            target_session_attrs=read-write channel_binding=require";
        let all = format!("host=x,y port=1,2 {options}").parse().unwrap();
        assert!(without_hosts(&all) == options.parse().unwrap());
    }
}
