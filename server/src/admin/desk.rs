//! The server's end of the operator's commands.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ghostor_io::{Duplex, blocking};
use ghostor_proto::Format;
use ghostor_proto::wire::frame;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use zeroize::Zeroizing;

use super::archive::read_frame;
use super::messages::{Command, Errand, Outbox, Outcome, Reply};
use super::{Inspector, Socket, backup, scrub};
use crate::epochs::Epochs;
use crate::error::Error;
use crate::health::Health;
use crate::tokens::Tills;

/// Collection waits for a backup or a scrub, so one whose reader has stalled must end.
const STALL_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Desk {
    pub data: PathBuf,
    pub epochs: Arc<Epochs>,
    pub health: Arc<Health>,
    pub tills: Arc<Tills>,
    pub inspector: Inspector,
}

impl Desk {
    pub async fn serve(self, socket: Socket) {
        let (desk, mut calls) = (Arc::new(self), JoinSet::new());
        loop {
            while calls.try_join_next().is_some() {}
            let (stream, desk) = (socket.accept().await, desk.clone());
            calls.spawn(async move {
                answer(stream, |command, outbox| desk.carry_out(command, outbox)).await
            });
        }
    }

    async fn carry_out(&self, command: Command, outbox: mpsc::Sender<Reply>) -> Result<(), Error> {
        let replies = match command {
            Command::CloseEpoch => vec![Reply::Closed(self.epochs.close_epoch().await?)],
            Command::Status => vec![Reply::Status(self.health.status_within(Duration::ZERO).await)],
            Command::Payments(errand) => {
                run(errand, &self.tills).await?.into_iter().map(Reply::Payments).collect()
            }
            Command::Scrub | Command::Backup => {
                return inspect(&self.inspector, self.data.clone(), command, outbox).await;
            }
        };
        for reply in replies {
            let _ = outbox.send(reply).await;
        }
        Ok(())
    }
}

/// Reads one command, and sends the replies that `carry_out` gives.
pub async fn answer<F: Future<Output = Result<(), Error>>>(
    mut stream: impl Duplex,
    carry_out: impl FnOnce(Command, mpsc::Sender<Reply>) -> F,
) -> io::Result<()> {
    let command = Command::decode(&read_frame(&mut stream).await?);
    let (outbox, mut replies) = mpsc::channel(2);
    let work = async move {
        let done = match command {
            Ok(command) => carry_out(command, outbox.clone()).await,
            Err(error) => Err(Error::setup(error.to_string())),
        };
        let _ =
            outbox.send(done.map_or_else(|e| Reply::Failed(e.to_string()), |()| Reply::Done)).await;
    };
    let send = async move {
        while let Some(reply) = replies.recv().await {
            let bytes = Zeroizing::new(frame(&reply));
            tokio::time::timeout(STALL_TIMEOUT, stream.write_all(&bytes)).await??;
        }
        // Closing first could cut off what the caller has yet to read.
        stream.shutdown().await.and(stream.read(&mut [0]).await.map(drop))
    };
    tokio::join!(work, send).1
}

/// The commands that need no running server.
pub async fn inspect(
    inspector: &Inspector,
    data: PathBuf,
    command: Command,
    outbox: mpsc::Sender<Reply>,
) -> Result<(), Error> {
    let (for_job, outbox) = (inspector.clone(), Outbox(outbox));
    let job = move || match command {
        Command::Scrub => scrub::run(&for_job, &outbox),
        Command::Backup => backup::run(&for_job, &data, &outbox),
        _ => Err(Error::setup("that needs the server running")),
    };
    inspector.pauses.without_collection(blocking(job)).await
}

async fn run(errand: Errand, tills: &Tills) -> Result<Vec<Outcome>, Error> {
    Ok(match errand {
        Errand::MintVoucher { tokens } => {
            vec![Outcome::Voucher(tills.vouchers.mint(tokens).await?)]
        }
        Errand::Enrol { name, tokens, period_seconds } => {
            let period = Duration::from_secs(period_seconds);
            vec![Outcome::Membership(tills.allowances.enrol(&name, tokens, period).await?)]
        }
        Errand::EndMembership { name } => {
            tills.allowances.end_membership(&name).await.map(|()| Vec::new())?
        }
        Errand::ListMembers => {
            tills.allowances.members().await?.into_iter().map(Outcome::Member).collect()
        }
        Errand::Collect => vec![Outcome::Collected(tills.chain.collect_payments().await?)],
    })
}
