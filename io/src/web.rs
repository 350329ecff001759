//! Ordinary web services, such as a chain's JSON-RPC endpoint.

use std::str::FromStr;
use std::sync::{Arc, LazyLock};
use std::{fmt, io};

use ghostor_proto::{Endpoint, ParseError};
use hyper::Uri;
use rustls::client::Resumption;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::tls::HANDSHAKE_TIMEOUT;
use crate::{DialError, Duplex, blocking};

/// It is displayed without its path, which is often an API key.
#[derive(Clone)]
pub struct WebUrl {
    pub endpoint: Endpoint,
    pub(crate) is_https: bool,
    pub(crate) authority: String,
    pub(crate) path: String,
}

impl WebUrl {
    /// Whether nobody on the way can change an answer.
    pub fn is_protected(&self) -> bool {
        self.is_https || self.endpoint.loopback().is_some() || self.endpoint.is_onion()
    }

    /// Whether there is more to it than a host and a port.
    pub fn has_path(&self) -> bool {
        self.path != "/"
    }
}

impl FromStr for WebUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |reason| ParseError::new("ledger URL", reason);
        let malformed = || invalid("expected http://HOST:PORT or https://HOST[:PORT][/PATH]");
        let uri: Uri = text.trim().parse().map_err(|_| malformed())?;
        let (is_https, usual_port) = match uri.scheme_str() {
            Some("https") => (true, 443),
            Some("http") => (false, 80),
            _ => return Err(malformed()),
        };
        let authority = uri.authority().ok_or_else(malformed)?;
        if authority.as_str().contains('@') {
            return Err(invalid("it cannot have a user name or a password"));
        }
        let endpoint = match authority.as_str() == authority.host() {
            true => format!("{authority}:{usual_port}").parse()?,
            false => authority.as_str().parse()?,
        };
        let query = uri.query().map_or(String::new(), |query| format!("?{query}"));
        let (authority, path) =
            (authority.as_str().to_lowercase(), format!("{}{query}", uri.path()));
        Ok(Self { endpoint, is_https, authority, path })
    }
}

impl fmt::Display for WebUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http{}://{}", if self.is_https { "s" } else { "" }, self.authority)
    }
}

/// TLS under the system's certificate authorities, with no resumption, as a ticket would be a cookie.
pub(crate) async fn secure(
    stream: Box<dyn Duplex>,
    host: &str,
) -> Result<Box<dyn Duplex>, DialError> {
    static ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots.into()
    });
    let handshake = async {
        let mut config = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(blocking(|| ROOTS.clone()).await)
            .with_no_client_auth();
        config.resumption = Resumption::disabled();
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        timeout(HANDSHAKE_TIMEOUT, TlsConnector::from(Arc::new(config)).connect(name, stream))
            .await?
    };
    match handshake.await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(DialError::Unreachable(format!("the TLS handshake failed: {error}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_keeps_its_path_and_does_not_show_it() {
        let url: WebUrl = " https://RPC.example/v3/Secret?key=1 ".parse().unwrap();
        assert_eq!((url.endpoint.port(), &url.path[..]), (443, "/v3/Secret?key=1"));
        assert_eq!(url.to_string(), "https://rpc.example");
        let protected = |text: &str| text.parse::<WebUrl>().unwrap().is_protected();
        assert!(protected("http://[::1]:8545") && !protected("http://rpc.example"));
        assert!(!"http://a:1/".parse::<WebUrl>().unwrap().has_path());
        for bad in ["", "a:1", "ws://a", "http://", "https://me:Secret@a", "http://a:99999"] {
            assert!(!bad.parse::<WebUrl>().err().unwrap().to_string().contains("Secret"), "{bad}");
        }
    }
}
