//! Where a server is and who it is: `ghostor://HOST:PORT/SERVER-ID[/OBJECT-ID]`.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::text::{ParseError, is_filler};
use crate::{ObjectId, ServerId, onion};

/// A host and a port. A name stays a name, so that a proxy can resolve it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    host: String,
    port: u16,
}

impl Endpoint {
    /// The name or IP address, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The TCP port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The socket address if the host is this machine, found without asking a resolver.
    pub fn loopback(&self) -> Option<SocketAddr> {
        let ip = match self.host.as_str() {
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            host => host.parse::<IpAddr>().ok()?,
        };
        ip.is_loopback().then_some(SocketAddr::new(ip, self.port))
    }

    /// Whether the host is an onion service.
    pub fn is_onion(&self) -> bool {
        onion::key_part(&self.host).is_some()
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(socket: SocketAddr) -> Self {
        Self { host: socket.ip().to_string(), port: socket.port() }
    }
}

impl FromStr for Endpoint {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |reason| ParseError::new("HOST:PORT", reason);
        let text = text.trim_matches(is_filler).to_ascii_lowercase();
        let (host, port) = text.rsplit_once(':').ok_or_else(|| invalid("the port is missing"))?;
        let port = port.parse().map_err(|_| invalid("the port must be a number up to 65535"))?;
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(ip) if ip.parse::<Ipv6Addr>().is_ok() => ip,
            None if (1..=253).contains(&host.len()) && host.chars().all(in_name) => host,
            _ => return Err(invalid("the host must be a name, an IPv4 address or [an IPv6 one]")),
        };
        if onion::key_part(host).is_some_and(|key| !onion::is_sound(key)) {
            return Err(ParseError::new("onion address", "a character is wrong or missing"));
        }
        Ok(Self { host: host.into(), port })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// A server's place and identity: `ghostor://HOST:PORT/SERVER-ID`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// Where the server listens.
    pub endpoint: Endpoint,
    /// Who it must turn out to be.
    pub server: ServerId,
}

/// An address and an object on that server. It holds no secret and grants nothing by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// The server that holds the object.
    pub address: Address,
    /// The object.
    pub object: ObjectId,
}

/// Splits what follows the scheme at its slashes, forgiving the blanks of a wrapped line.
fn segments<const N: usize>(text: &str) -> Option<[String; N]> {
    let text = text.replace(is_filler, "").to_ascii_lowercase();
    let rest = text.strip_prefix("ghostor://")?.trim_end_matches('/');
    rest.splitn(N + 1, '/').map(String::from).collect::<Vec<_>>().try_into().ok()
}

impl FromStr for Address {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let [endpoint, server] = segments(text)
            .ok_or_else(|| ParseError::new("address", "expected ghostor://HOST:PORT/SERVER-ID"))?;
        Ok(Self { endpoint: endpoint.parse()?, server: server.parse()? })
    }
}

impl FromStr for Link {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let [endpoint, server, object] = segments(text).ok_or_else(|| {
            ParseError::new("link", "expected ghostor://HOST:PORT/SERVER-ID/OBJECT-ID")
        })?;
        let address = Address { endpoint: endpoint.parse()?, server: server.parse()? };
        Ok(Self { address, object: object.parse()? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ghostor://{}/{}", self.endpoint, self.server)
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.object)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Hash;
    use crate::crypto::SigningKey;

    #[test]
    fn links_round_trip_and_are_not_addresses() {
        for endpoint in ["example.org:80", "127.0.0.1:7400", "[::1]:1"] {
            let address =
                Address { endpoint: endpoint.parse().unwrap(), server: ServerId(Hash([1; 32])) };
            let link = Link { address, object: SigningKey::generate().public().into() };
            assert_eq!(format!("\u{feff}{link}/ \r\n").parse(), Ok(link.clone()));
            assert_eq!(link.address.to_string().parse(), Ok(link.address.clone()));
            assert!(link.to_string().parse::<Address>().is_err());
            assert!(link.address.to_string().parse::<Link>().is_err());
        }
    }

    #[test]
    fn any_slip_in_an_onion_address_is_named() {
        // The first example of Tor's rendezvous specification.
        let name = "pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd";
        let parse = |host: &str| format!("{host}:1").parse::<Endpoint>();
        for host in [format!("{name}.onion"), format!("www.{name}.ONION.")] {
            assert!(parse(&host).unwrap().is_onion());
        }
        assert!(!parse("onion.example").unwrap().is_onion());
        let slips = (0..name.len()).map(|at| format!("{}q{}.onion", &name[..at], &name[at + 1..]));
        for host in slips.chain([format!("{}.onion", &name[1..]), "onion".into()]) {
            assert!(parse(&host).unwrap_err().to_string().contains("onion address"), "{host}");
        }
    }

    #[test]
    fn odd_hosts_are_refused_and_only_loopback_is_loopback() {
        for bad in ["host", ":80", "a b:80", "me@host:80", "host:99999", "::1:80", "[x]:80"] {
            assert!(bad.parse::<Endpoint>().is_err(), "{bad}");
        }
        let is_loopback = |text: &str| text.parse::<Endpoint>().unwrap().loopback().is_some();
        assert!(["localhost:1", "127.0.0.9:1", "[::1]:1"].into_iter().all(is_loopback));
        assert!(!["localhost.example:1", "192.0.2.1:1"].into_iter().any(is_loopback));
    }
}
