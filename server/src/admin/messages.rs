//! What goes over the socket.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::Epoch;
use ghostor_proto::payment::{Membership, Voucher};
use tokio::sync::mpsc;

use super::Damage;
use super::archive::Piece;
use crate::error::Error;
use crate::health::Status;
use crate::tokens::Member;

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Command {
    CloseEpoch,
    Status,
    Scrub,
    Backup,
    Payments(Errand),
}

/// A command gets any number of these, and then `Done` or `Failed`.
#[derive(BorshSerialize, BorshDeserialize)]
pub enum Reply {
    Done,
    Failed(String),
    Closed(Epoch),
    Status(Status),
    Progress { objects: u64, bytes: u64 },
    Damage(Damage),
    Piece(Piece),
    Payments(Outcome),
}

ghostor_proto::formats!(Command = "admin-command", Reply = "admin-reply");

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub enum Errand {
    MintVoucher { tokens: u32 },
    Enrol { name: String, tokens: u64, period_seconds: u64 },
    EndMembership { name: String },
    ListMembers,
    Collect,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Outcome {
    Voucher(Voucher),
    Membership(Membership),
    Member(Member),
    Collected(u128),
}

/// Where a long job, on a thread of its own, puts its replies. It fails once nobody listens.
pub struct Outbox(pub mpsc::Sender<Reply>);

impl Outbox {
    pub fn send(&self, reply: Reply) -> Result<(), Error> {
        self.0.blocking_send(reply).map_err(|_| Error::setup("the caller has gone"))
    }
}
