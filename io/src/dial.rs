//! How a connection is made. Everything that a client sends goes through one [`Dialer`].

use std::io;

use async_trait::async_trait;
use ghostor_proto::Endpoint;
use ghostor_proto::crypto::random;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

#[async_trait]
pub trait Dialer: Send + Sync {
    /// Opens a connection that shares nothing with any other. `PermissionDenied` means that policy
    /// forbids it, so trying again is pointless.
    async fn dial(&self, to: &Endpoint) -> io::Result<Box<dyn Duplex>>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    /// This machine and no other, so that no address is given away by default.
    LoopbackOnly,
    Direct,
    /// Everything through a SOCKS5 proxy, which also resolves the names.
    Socks(Endpoint),
}

#[async_trait]
impl Dialer for Route {
    async fn dial(&self, to: &Endpoint) -> io::Result<Box<dyn Duplex>> {
        let forbid = |why: &str| Err(io::Error::new(io::ErrorKind::PermissionDenied, why));
        match self {
            Self::Socks(proxy) => through_proxy(proxy, to).await,
            _ if to.host().trim_end_matches('.').ends_with(".onion") => {
                forbid("an onion address needs a Tor proxy (--socks HOST:PORT)")
            }
            Self::LoopbackOnly if to.loopback().is_none() => forbid(
                "a direct connection would show it your IP address; use a Tor proxy \
                 (--socks HOST:PORT), or accept that with --direct",
            ),
            _ => Ok(Box::new(connect(to).await?)),
        }
    }
}

async fn connect(to: &Endpoint) -> io::Result<TcpStream> {
    let stream = match to.loopback() {
        Some(socket) => TcpStream::connect(socket).await?,
        None => TcpStream::connect((to.host(), to.port())).await?,
    };
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn through_proxy(proxy: &Endpoint, to: &Endpoint) -> io::Result<Box<dyn Duplex>> {
    let failed = |why: String| io::Error::other(format!("the SOCKS proxy at {proxy}: {why}"));
    let socket = connect(proxy).await.map_err(|error| failed(error.to_string()))?;
    // Tor gives each login its own circuit.
    let login = hex::encode(random::<16>());
    let target = (to.host(), to.port());
    let stream = Socks5Stream::connect_with_password_and_socket(socket, target, &login, &login);
    Ok(Box::new(stream.await.map_err(|error| failed(error.to_string()))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn nothing_leaves_this_machine_unless_asked() {
        // Both names are reserved, and the check comes before any look-up.
        for (route, to) in [(Route::LoopbackOnly, "host.invalid:1"), (Route::Direct, "a.onion:1")] {
            let error = route.dial(&to.parse().unwrap()).await.err().unwrap();
            assert_eq!(error.kind(), io::ErrorKind::PermissionDenied);
        }
    }
}
