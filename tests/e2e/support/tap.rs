//! Sockets to put between a client and a server: a tap that records, and a SOCKS proxy.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use ghostor_proto::Address;
use ghostor_proto::wire::Envelope;

use super::backend::unframe;

pub type Recording = Arc<Mutex<Vec<u8>>>;

/// Joins two sockets. Returns what the client sends and what the server does, as it passes.
pub fn relay(client: TcpStream, server: TcpStream) -> [Recording; 2] {
    let directions = [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)];
    directions.map(|(mut from, mut to)| {
        let recording = Recording::default();
        let sink = recording.clone();
        to.set_nodelay(true).unwrap();
        std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                sink.lock().unwrap().extend(&buffer[..count]);
                let _ = to.write_all(&buffer[..count]);
            }
            let _ = to.shutdown(Shutdown::Write);
        });
        recording
    })
}

pub struct Request {
    pub head: String,
    pub len: usize,
    pub envelope: Envelope,
    pub attached: Bytes,
}

/// The requests in what a client sent. The last may lack some of its ciphertext.
fn requests_in(sent: &[u8]) -> Vec<Request> {
    let mut rest = Bytes::copy_from_slice(sent);
    let next = || {
        let head = rest.split_to(memchr::memmem::find(&rest, b"\r\n\r\n")? + 4);
        let head = String::from_utf8(head.into()).unwrap();
        let len: usize =
            head.split_once("content-length: ").unwrap().1.lines().next()?.parse().unwrap();
        let (envelope, attached) = unframe(&rest.split_to(len.min(rest.len())))?;
        Some(Request { head, len, envelope, attached })
    };
    std::iter::from_fn(next).collect()
}

/// Listens on loopback, and returns where.
pub fn listen(accept: impl FnMut(TcpStream) + Send + 'static) -> String {
    listen_at("127.0.0.1:0", accept)
}

/// Stands in front of a server, and records what each connection sends to it.
pub struct Tap {
    pub address: Address,
    sent: Arc<Mutex<Vec<Recording>>>,
}

impl Tap {
    pub fn before(server: &Address) -> Self {
        let (socket, sent) = (server.endpoint.loopback().unwrap(), Arc::<Mutex<Vec<_>>>::default());
        let sink = sent.clone();
        let place = listen(move |client| {
            let mut sink = sink.lock().unwrap();
            sink.push(relay(client, TcpStream::connect(socket).unwrap())[0].clone());
        });
        Self { address: Address { endpoint: place.parse().unwrap(), ..server.clone() }, sent }
    }

    /// The requests on each connection since this was last called.
    pub fn take(&self) -> Vec<Vec<Request>> {
        let connections = std::mem::take(&mut *self.sent.lock().unwrap());
        connections.iter().map(|sent| requests_in(&sent.lock().unwrap())).collect()
    }
}

pub fn listen_at(place: &str, mut accept: impl FnMut(TcpStream) + Send + 'static) -> String {
    let listener = TcpListener::bind(place).unwrap();
    let place = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || listener.incoming().for_each(|client| accept(client.unwrap())));
    place
}

/// One connection, as a proxy saw it.
#[derive(Clone)]
pub struct Proxied {
    pub login: Vec<u8>,
    /// `None` if the client gave an IP address.
    pub name: Option<String>,
    pub sent: Recording,
}

/// Takes every connection to its port on loopback, whatever the host.
pub struct Proxy {
    pub place: String,
    seen: Arc<Mutex<Vec<Proxied>>>,
}

impl Proxy {
    pub fn start() -> Self {
        Self::behaving(true, None)
    }

    /// With a `failure`, that code is its answer to every request.
    pub fn behaving(takes_login: bool, failure: Option<u8>) -> Self {
        let seen = Arc::<Mutex<Vec<_>>>::default();
        let log = seen.clone();
        let place = listen(move |mut client| {
            let Some((login, name, port)) = socks_request(&mut client, takes_login) else { return };
            let mut log = log.lock().unwrap();
            let server = TcpStream::connect(("127.0.0.1", port));
            let host_unreachable = if server.is_ok() { 0 } else { 4 };
            let code = failure.unwrap_or(host_unreachable);
            client.write_all(&[5, code, 0, 1, 0, 0, 0, 0, 0, 0]).unwrap();
            if let (Ok(server), None) = (server, failure) {
                let [sent, _] = relay(client, server);
                log.push(Proxied { login, name, sent });
            }
        });
        Self { place, seen }
    }

    /// The connections since this was last called.
    pub fn take(&self) -> Vec<Proxied> {
        std::mem::take(&mut self.seen.lock().unwrap())
    }
}

/// Reads a SOCKS5 request. Returns the login, and the host if it came as a name.
fn socks_request(
    client: &mut TcpStream,
    takes_login: bool,
) -> Option<(Vec<u8>, Option<String>, u16)> {
    fn take(client: &mut TcpStream, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        client.read_exact(&mut bytes).unwrap();
        bytes
    }
    fn counted(client: &mut TcpStream) -> Vec<u8> {
        let count = take(client, 1)[0];
        take(client, count.into())
    }
    take(client, 1);
    assert!(counted(client).contains(&2));
    client.write_all(&[5, if takes_login { 2 } else { 0 }]).unwrap();
    client.peek(&mut [0]).ok().filter(|count| *count > 0)?;
    let mut login = Vec::new();
    if takes_login {
        take(client, 1);
        (login, _) = (counted(client), counted(client));
        client.write_all(&[1, 0]).unwrap();
    }
    let name = match take(client, 4)[3] {
        3 => Some(String::from_utf8(counted(client)).unwrap()),
        _ => take(client, 4).first().and(None),
    };
    let port = u16::from_be_bytes(take(client, 2).try_into().unwrap());
    Some((login, name, port))
}
