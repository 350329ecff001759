//! Plain TCP, which shows the peer where it comes from.

use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use ghostor_proto::{Endpoint, ParseError};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::time::timeout;

use super::{DialError, Dialer, Duplex, Label};

const TIMEOUT: Duration = Duration::from_secs(30);
/// Leaves 48 random bits, so that two labels do not get one address.
const LONGEST_PREFIX: u8 = 80;

#[derive(Clone, Copy, Default)]
pub struct Direct {
    /// If set, each label gets its own source address in it, and IPv4 is not used.
    pub prefix: Option<Ipv6Prefix>,
}

#[async_trait]
impl Dialer for Direct {
    async fn dial(&self, to: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        let connected = connect(to, self.prefix.map(|prefix| prefix.address_for(label))).await;
        Ok(Box::new(connected.map_err(|error| DialError::Unreachable(error.to_string()))?))
    }
}

pub(super) async fn connect(to: &Endpoint, from: Option<Ipv6Addr>) -> io::Result<TcpStream> {
    let connect = async {
        match (to.loopback(), from) {
            (Some(socket), _) => TcpStream::connect(socket).await,
            // Asking a resolver would tell it the name.
            _ if to.is_onion() => Err(io::Error::other("an onion address needs Tor")),
            (None, None) => TcpStream::connect((to.host(), to.port())).await,
            (None, Some(from)) => connect_from(from, to).await,
        }
    };
    let stream = timeout(TIMEOUT, connect).await??;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn connect_from(from: Ipv6Addr, to: &Endpoint) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("it has no IPv6 address, and `ipv6_prefix` is set"));
    let is_ipv6 = |socket: &SocketAddr| socket.ip().to_canonical().is_ipv6();
    for peer in lookup_host((to.host(), to.port())).await?.filter(is_ipv6) {
        let socket = TcpSocket::new_v6()?;
        // The prefix is routed to this host, but no interface lists the address.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&socket).set_freebind_v6(true)?;
        socket.bind((from, 0).into())?;
        outcome = socket.connect(peer).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// A block of IPv6 addresses that all lead to this machine, such as `2001:db8:1::/64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ipv6Prefix {
    first: Ipv6Addr,
    len: u8,
}

impl Ipv6Prefix {
    fn address_for(self, label: Label) -> Ipv6Addr {
        let bytes = label.bytes();
        let random = u128::from_be_bytes(std::array::from_fn(|at| bytes[at]));
        Ipv6Addr::from_bits(self.first.to_bits() | random >> self.len)
    }
}

impl FromStr for Ipv6Prefix {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |reason| ParseError::new("IPv6 prefix", reason);
        let parts = text.trim().split_once('/');
        let parts = parts.and_then(|(first, len)| Some((first.parse().ok()?, len.parse().ok()?)));
        let (first, len): (Ipv6Addr, u8) =
            parts.ok_or(invalid("expected one like 2001:db8::/64"))?;
        if !(1..=LONGEST_PREFIX).contains(&len) {
            return Err(invalid("its length must be from 1 to 80"));
        }
        Ok(Self { first: Ipv6Addr::from_bits(first.to_bits() & !(u128::MAX >> len)), len })
    }
}

impl fmt::Display for Ipv6Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.first, self.len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_fills_exactly_the_bits_after_the_prefix() {
        let prefix: Ipv6Prefix = " 2001:DB8:1:ff::7/56".parse().unwrap();
        let address = |byte| prefix.address_for(Label::Shared([byte; 32])).to_string();
        assert_eq!(address(0), "2001:db8:1::");
        assert_eq!(address(0xff), "2001:db8:1:ff:ffff:ffff:ffff:ffff");
        for bad in ["2001:db8::", "2001:db8::/81", "2001:db8::/0", "10.0.0.0/8", "::/300"] {
            assert!(bad.parse::<Ipv6Prefix>().is_err(), "{bad}");
        }
    }
}
