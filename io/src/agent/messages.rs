//! What passes over the agent's socket: one request, and replies until one is final.
//!
//! Each is a frame in a versioned format. New kinds go at the end of their list. An agent refuses
//! what it cannot read and says why, so either side may be the newer.

use std::io;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::wire::frame;
use ghostor_proto::{Format, Hash};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::TorStanding;

/// An agent that works on a request says so this often.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
const MAX_MESSAGE_BYTES: u32 = 1 << 16;

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Request {
    Standing,
    Dial(Dial),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Dial {
    /// The fingerprint of the settings that the caller's own Tor would have.
    pub settings: Hash,
    pub to: String,
    pub label: Option<[u8; 32]>,
    /// The label's last exit let the caller down.
    pub shuns_exit: bool,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Reply {
    /// Nothing was done, for this reason.
    Refused(String),
    Standing(TorStanding),
    /// The only one that is not final.
    Working {
        is_starting: bool,
    },
    /// From here on, the socket is the connection.
    Connected,
    TorFailed(String),
    Unreachable(String),
}

ghostor_proto::formats!(Request = "agent-request", Reply = "agent-reply");

pub async fn send(to: &mut (impl AsyncWrite + Unpin), message: &impl Format) -> io::Result<()> {
    to.write_all(&frame(message)).await
}

/// Reads not a byte more than the message.
pub async fn receive<T: Format>(from: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let receive = async {
        let len = from.read_u32_le().await?;
        if len > MAX_MESSAGE_BYTES {
            return Err(io::Error::other("the message is too long"));
        }
        let mut bytes = vec![0; len as usize];
        from.read_exact(&mut bytes).await?;
        T::decode(&bytes).map_err(io::Error::other)
    };
    let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "it does not answer");
    tokio::time::timeout(LONGEST_SILENCE, receive).await.map_err(silent)?
}
