//! A Tor that the user already runs, or another SOCKS5 proxy (RFC 1928 and RFC 1929).
//!
//! The handshake is spelled out here, because the libraries hide whether the proxy took the login.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use async_trait::async_trait;
use ghostor_proto::Endpoint;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{DialError, Dialer, Duplex, Label, direct};

const VERSION: u8 = 5;
const NO_LOGIN: u8 = 0;
const LOGIN: u8 = 2;
const LOGIN_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;
const SUCCEEDED: u8 = 0;

/// Takes every connection, those to loopback too, and resolves the names.
pub struct Socks {
    pub proxy: Endpoint,
    pub timeout: Duration,
    /// Accepts a proxy that takes no login, and so cannot tell which connections to keep apart.
    pub without_login: bool,
}

#[async_trait]
impl Dialer for Socks {
    async fn dial(&self, to: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        let broken = |cause: String| DialError::Proxy { proxy: self.proxy.clone(), cause };
        let socket = direct::connect(&self.proxy, None).await;
        let mut socket = socket.map_err(|error| broken(format!("{error}. Is Tor running?")))?;
        let handshake = async {
            self.log_in(&mut socket, label).await?;
            connect(&mut socket, to).await
        };
        match timeout(self.timeout, handshake).await {
            Ok(Ok(SUCCEEDED)) => Ok(Box::new(socket)),
            Ok(Ok(code)) => {
                Err(DialError::Unreachable(format!("the proxy says: {}", meaning(code))))
            }
            Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(broken("it hung up".into()))
            }
            Ok(Err(error)) => Err(broken(error.to_string())),
            Err(_) => Err(DialError::Unreachable("the proxy found no way to it in time".into())),
        }
    }
}

impl Socks {
    /// Tor gives each login its own circuit.
    async fn log_in(&self, socket: &mut TcpStream, label: Label) -> io::Result<()> {
        // Both are offered: a Tor that would ignore the login shows that by picking none.
        socket.write_all(&[VERSION, 2, NO_LOGIN, LOGIN]).await?;
        match read(socket).await? {
            [VERSION, LOGIN] => {}
            [VERSION, NO_LOGIN] if self.without_login => return Ok(()),
            [VERSION, NO_LOGIN] => {
                return Err(io::Error::other(
                    "it takes no login, so calls would share circuits and could be linked. Turn \
                     on Tor's `IsolateSOCKSAuth`, or accept that with --socks-without-login \
                     (`socks_without_login = true` in settings.toml)",
                ));
            }
            [VERSION, _] => return Err(io::Error::other("it wants another kind of login")),
            _ => return Err(not_socks()),
        }
        let login = counted(&hex::encode(label.bytes()))?;
        socket.write_all(&[&[LOGIN_VERSION][..], &login, &login].concat()).await?;
        match read(socket).await? {
            [LOGIN_VERSION, SUCCEEDED] => Ok(()),
            _ => Err(io::Error::other("it refuses a random login, where Tor takes any")),
        }
    }
}

/// Returns the proxy's code. After a success, the socket is at the first byte from `to`.
async fn connect(socket: &mut TcpStream, to: &Endpoint) -> io::Result<u8> {
    let (kind, host) = match to.host().parse() {
        Ok(IpAddr::V4(address)) => (IPV4, address.octets().to_vec()),
        Ok(IpAddr::V6(address)) => (IPV6, address.octets().to_vec()),
        Err(_) => (NAME, counted(to.host())?),
    };
    let request = [&[VERSION, CONNECT, 0, kind][..], &host, &to.port().to_be_bytes()].concat();
    socket.write_all(&request).await?;
    let [VERSION, code] = read(socket).await? else { return Err(not_socks()) };
    if code == SUCCEEDED {
        let host_len = match read(socket).await? {
            [_, IPV4] => 4,
            [_, IPV6] => 16,
            [_, NAME] => socket.read_u8().await?.into(),
            _ => return Err(not_socks()),
        };
        socket.read_exact(&mut vec![0; host_len + size_of::<u16>()]).await?;
    }
    Ok(code)
}

/// Those from F0 on are Tor's, on a port with `ExtendedErrors`.
fn meaning(code: u8) -> String {
    let known = match code {
        1 => "General failure",
        2 => "Not allowed by its rules, or by the exit's",
        3 => "Network unreachable",
        4 => "Host unreachable",
        5 => "Connection refused",
        6 => "Timed out",
        7 => "It makes no connections",
        8 => "It does not take this kind of address",
        0xf0 => "The onion service is not running, or has only just started",
        0xf1 => "The onion service's descriptor is invalid",
        0xf2 => "The onion service answers at none of its introduction points",
        0xf3 => "The rendezvous with the onion service failed",
        0xf4 => "The onion service needs a client key, and Tor has none",
        0xf5 => "The onion service refuses Tor's client key",
        0xf6 => "The onion address is invalid",
        0xf7 => "The introduction to the onion service timed out",
        _ => return format!("Error {code:02X}"),
    };
    known.into()
}

async fn read(socket: &mut TcpStream) -> io::Result<[u8; 2]> {
    Ok(socket.read_u16().await?.to_be_bytes())
}

fn counted(text: &str) -> io::Result<Vec<u8>> {
    let len = u8::try_from(text.len()).map_err(|_| io::Error::other("the name is too long"))?;
    Ok([&[len], text.as_bytes()].concat())
}

fn not_socks() -> io::Error {
    io::Error::other("its answer is not SOCKS5")
}
