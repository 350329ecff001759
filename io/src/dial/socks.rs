//! A Tor that the user already runs, or another SOCKS5 proxy.

use std::time::Duration;

use async_trait::async_trait;
use ghostor_proto::Endpoint;
use tokio::time::timeout;
use tokio_socks::Error;
use tokio_socks::tcp::Socks5Stream;

use super::{DialError, Dialer, Duplex, Label, direct};

/// Takes every connection, those to loopback too, and resolves the names.
pub struct Socks {
    pub proxy: Endpoint,
    pub timeout: Duration,
}

#[async_trait]
impl Dialer for Socks {
    async fn dial(&self, to: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        let broken = |cause: String| DialError::Proxy { proxy: self.proxy.clone(), cause };
        let socket = direct::connect(&self.proxy, None).await.map_err(|e| broken(e.to_string()))?;
        // Tor gives each login its own circuit.
        let (login, target) = (hex::encode(label.bytes()), (to.host(), to.port()));
        let stream = Socks5Stream::connect_with_password_and_socket(socket, target, &login, &login);
        match timeout(self.timeout, stream).await {
            Ok(Ok(stream)) => Ok(Box::new(stream)),
            Ok(Err(
                answer @ (Error::GeneralSocksServerFailure
                | Error::ConnectionNotAllowedByRuleset
                | Error::NetworkUnreachable
                | Error::HostUnreachable
                | Error::ConnectionRefused
                | Error::TtlExpired),
            )) => Err(DialError::Unreachable(format!("the proxy says: {answer}"))),
            Ok(Err(other)) => Err(broken(other.to_string())),
            Err(_) => Err(DialError::Unreachable("the proxy found no way to it in time".into())),
        }
    }
}
