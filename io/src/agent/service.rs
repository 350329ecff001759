//! The agent's side.

use std::convert::Infallible;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;

use ghostor_proto::{Endpoint, Hash};
use tokio::io::{AsyncReadExt, BufReader, copy, copy_buf, sink};
use tokio::net::UnixStream;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::SOCKET;
use super::messages::{Dial, HEARTBEAT, Reply, Request, receive, send};
use crate::socket::Socket;
use crate::{DialError, Dialer, Duplex, EmbeddedTor, Label, TorStanding};

const RELAY_BYTES: usize = 1 << 16;

/// The Tor that an agent lends.
pub trait Lent: Dialer {
    fn fingerprint(&self) -> Hash;
    fn standing(&self) -> TorStanding;
}

impl Lent for EmbeddedTor {
    fn fingerprint(&self) -> Hash {
        self.fingerprint()
    }

    fn standing(&self) -> TorStanding {
        self.standing()
    }
}

#[derive(Clone)]
pub enum Offer {
    Tor(Arc<dyn Lent>),
    /// The home does not use the built-in Tor.
    Nothing,
    /// What is wrong with the home's settings.
    Broken(String),
}

/// `None` if the home has an agent already.
pub fn bind(home: &Path) -> io::Result<Option<Socket>> {
    Socket::bind(home, SOCKET)
}

/// Dropping the future ends all connections.
pub async fn serve(socket: &Socket, offer: Offer) -> Infallible {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            client = socket.accept() => drop(clients.spawn(answer(client, offer.clone()))),
            Some(_) = clients.join_next() => {}
        }
    }
}

async fn answer(mut client: UnixStream, offer: Offer) -> io::Result<()> {
    let reply = match (receive(&mut client).await, offer) {
        (Err(unread), _) => Reply::Refused(format!("it cannot read the request: {unread}")),
        (Ok(Request::Standing), Offer::Tor(tor)) => Reply::Standing(tor.standing()),
        (Ok(Request::Standing), Offer::Nothing) => Reply::Standing(TorStanding::Unstarted),
        (Ok(Request::Standing), Offer::Broken(why)) => Reply::Standing(TorStanding::Failed(why)),
        (Ok(Request::Dial(dial)), Offer::Tor(tor)) if dial.settings == tor.fingerprint() => {
            match dial.to.parse() {
                Ok(to) => return connect(client, &*tor, &to, &dial).await,
                Err(error) => Reply::Refused(format!("{error}")),
            }
        }
        (Ok(Request::Dial(_)), _) => {
            Reply::Refused("it has other settings than this process has read".into())
        }
    };
    send(&mut client, &reply).await
}

async fn connect(
    mut client: UnixStream,
    tor: &dyn Lent,
    to: &Endpoint,
    dial: &Dial,
) -> io::Result<()> {
    let label = dial.label.map_or(Label::Alone, Label::Shared);
    if dial.shuns_exit {
        tor.shun_exit(to, label);
    }
    let mut dialing = pin!(tor.dial(to, label));
    let dialed = loop {
        tokio::select! {
            dialed = &mut dialing => break dialed,
            // It has nothing to say yet, so it has gone.
            _ = client.read_u8() => return Ok(()),
            () = sleep(HEARTBEAT) => {}
        }
        let is_starting = tor.standing() == TorStanding::Starting;
        send(&mut client, &Reply::Working { is_starting }).await?;
    };
    match dialed {
        Ok(server) => {
            send(&mut client, &Reply::Connected).await?;
            relay(client, server).await
        }
        Err(DialError::Unreachable(cause)) => send(&mut client, &Reply::Unreachable(cause)).await,
        Err(other) => send(&mut client, &Reply::TorFailed(other.to_string())).await,
    }
}

/// Ends as soon as either side does, so that a call's circuit goes with the call.
async fn relay(mut client: UnixStream, server: Box<dyn Duplex>) -> io::Result<()> {
    let mut probe = std::os::unix::net::UnixStream::from(client.as_fd().try_clone_to_owned()?);
    // A server that neither reads nor writes would otherwise keep the circuit after its call, and
    // see all such circuits of one user end together with the agent.
    let hung_up = async {
        while !probe.write(&[]).is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            sleep(HEARTBEAT).await;
        }
    };
    let (from_client, mut to_client) = client.split();
    let (from_server, mut to_server) = tokio::io::split(server);
    let mut from_client = BufReader::with_capacity(RELAY_BYTES, from_client);
    let mut from_server = BufReader::with_capacity(RELAY_BYTES, from_server);
    let up = async {
        // Unlike `copy_buf`, this flushes whenever it waits, and Tor holds back a part of a cell.
        match copy(&mut from_client, &mut to_server).await {
            // A server that has stopped reading may have answered all the same.
            Err(_) => copy(&mut from_client, &mut sink()).await,
            ended => ended,
        }
    };
    tokio::select! {
        () = hung_up => Ok(()),
        ended = up => ended.map(drop),
        ended = copy_buf(&mut from_server, &mut to_client) => ended.map(drop),
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn a_server_that_stalls_cannot_keep_a_circuit_past_its_call() {
        let ((mut caller, client), (near, mut server)) =
            (UnixStream::pair().unwrap(), tokio::io::duplex(1));
        let relay = tokio::spawn(relay(client, Box::new(near)));
        caller.write_all(b"more than the circuit holds").await.unwrap();
        server.read_u8().await.unwrap();
        drop(caller);
        tokio::time::timeout(60 * HEARTBEAT, relay).await.unwrap().unwrap().unwrap();
    }
}
