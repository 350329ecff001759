//! What an operator asks of a server. A running one is asked over its socket; for a backup or a
//! scrub of a stopped one, the same code runs in the caller's process.

mod archive;
mod backup;
mod check;
mod payments;
mod restore;
mod scrub;
mod socket;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{Duplex, blocking};
use ghostor_proto::wire::frame;
use ghostor_proto::{Epoch, Format};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use zeroize::Zeroizing;

pub use check::check;
pub use payments::{collect_payments, end_membership, enrol, members, mint_voucher};
pub use restore::restore;
pub use scrub::Damage;
pub use socket::Socket;

use crate::node::Node;
use crate::{Error, Settings, Status, folder};
use archive::{Piece, read_frame};

/// Collection waits for a backup or a scrub, so one whose reader has stalled must end.
const STALL_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_DAMAGE_LISTED: usize = 10_000;

#[derive(BorshSerialize, BorshDeserialize)]
enum Command {
    CloseEpoch,
    Status,
    Scrub,
    Backup,
    Payments(payments::Errand),
}

/// A command gets any number of these, and then `Done` or `Failed`.
#[derive(BorshSerialize, BorshDeserialize)]
enum Reply {
    Done,
    Failed(String),
    Closed(Epoch),
    Status(Status),
    Progress { objects: u64, bytes: u64 },
    Damage(Damage),
    Piece(Piece),
    Payments(payments::Outcome),
}

ghostor_proto::formats!(Command = "admin-command", Reply = "admin-reply");

/// What a scrub, a backup or a copy went through.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Survey {
    /// The objects, deleted ones included.
    pub objects: u64,
    /// The bytes that were checked or copied.
    pub bytes: u64,
    /// How many things are damaged.
    pub damaged: u64,
    /// The first 10,000 of them.
    pub damage: Vec<Damage>,
}

impl Survey {
    pub(crate) fn note(&mut self, damage: Damage) {
        self.damaged += 1;
        self.damage.extend((self.damage.len() < MAX_DAMAGE_LISTED).then_some(damage));
    }
}

/// Makes the server that runs in `data` checkpoint now. Returns once the ledger has the epoch.
pub async fn close_epoch(data: &Path) -> Result<Epoch, Error> {
    match Session::with_running(data, Command::CloseEpoch).await?.next().await? {
        Some(Reply::Closed(epoch)) => Ok(epoch),
        _ => Err(unexpected()),
    }
}

/// Asks the server that runs in `data` how it is doing.
pub async fn status(data: &Path) -> Result<Status, Error> {
    match Session::with_running(data, Command::Status).await?.next().await? {
        Some(Reply::Status(status)) => Ok(status),
        _ => Err(unexpected()),
    }
}

/// Checks the checkpoints, and every object's chain, map proofs and content, whether or not a
/// server runs in `data`. It changes nothing. `progress` gets the survey so far.
pub async fn scrub(data: &Path, progress: impl FnMut(&Survey)) -> Result<Survey, Error> {
    match Session::with_any(data, Command::Scrub).await {
        Ok(session) => session.survey(None, progress).await,
        Err(error) => {
            let Some(damage) = error.damage() else { return Err(error) };
            let mut survey = Survey::default();
            survey.note(Damage::in_records(damage));
            Ok(survey)
        }
    }
}

/// Writes all of `data` as it was at one moment to `to`, whether or not a server runs in it. The
/// backup holds the server's secret keys. Content that cannot be read is left out, and reported.
pub async fn backup(
    data: &Path,
    to: &mut (impl AsyncWrite + Send + Unpin),
    progress: impl FnMut(&Survey),
) -> Result<Survey, Error> {
    let mut archive = archive::Writer::new(to);
    let session = Session::with_any(data, Command::Backup).await?;
    let survey = session.survey(Some(&mut archive), progress).await?;
    archive.finish().await?;
    Ok(survey)
}

fn unexpected() -> Error {
    Error::setup("the server gave an answer that does not fit; is it another release?")
}

struct Session {
    stream: Box<dyn Duplex>,
    /// Ends once a folder that was opened just for this command has been released.
    stand_in: Option<JoinHandle<()>>,
}

impl Session {
    async fn with_running(data: &Path, command: Command) -> Result<Self, Error> {
        let stream = socket::connect(data).await.map_err(|error| {
            Error::setup(format!("no server is running in {} ({error})", data.display()))
        })?;
        Self { stream: Box::new(stream), stand_in: None }.ask(command).await
    }

    async fn with_any(data: &Path, command: Command) -> Result<Self, Error> {
        if let Ok(stream) = socket::connect(data).await {
            return Self { stream: Box::new(stream), stand_in: None }.ask(command).await;
        }
        let folder = folder::open_to_read(data, Settings::default()).await?;
        let node = Node::as_it_is(folder.parts).await?;
        let ((near, far), data) = (tokio::io::duplex(1 << 20), data.to_owned());
        let stand_in = tokio::spawn(async move {
            let _ = answer(far, node.clone(), data).await;
            node.close().await;
            drop(folder.lock);
        });
        Self { stream: Box::new(near), stand_in: Some(stand_in) }.ask(command).await
    }

    async fn ask(mut self, command: Command) -> Result<Self, Error> {
        self.stream.write_all(&frame(&command)).await?;
        Ok(self)
    }

    /// `None` at the end.
    async fn next(&mut self) -> Result<Option<Reply>, Error> {
        let cut = |error| Error::setup(format!("the server stopped before it was done ({error})"));
        let frame = read_frame(&mut self.stream).await.map_err(cut)?;
        match Reply::decode(&frame).map_err(|error| Error::setup(error.to_string()))? {
            Reply::Done => Ok(None),
            Reply::Failed(why) => Err(Error::setup(why)),
            reply => Ok(Some(reply)),
        }
    }

    async fn survey(
        mut self,
        mut archive: Option<&mut archive::Writer<'_>>,
        mut progress: impl FnMut(&Survey),
    ) -> Result<Survey, Error> {
        let mut survey = Survey::default();
        while let Some(reply) = self.next().await? {
            match (reply, &mut archive) {
                (Reply::Piece(piece), Some(archive)) => archive.write(&piece).await?,
                (Reply::Progress { objects, bytes }, _) => {
                    survey.objects += objects;
                    survey.bytes += bytes;
                    progress(&survey);
                }
                (Reply::Damage(damage), _) => survey.note(damage),
                _ => return Err(unexpected()),
            }
        }
        drop(self.stream);
        if let Some(stand_in) = self.stand_in {
            let _ = stand_in.await;
        }
        Ok(survey)
    }
}

/// Where a long job, on a thread of its own, puts its replies. It fails once nobody listens.
struct Outbox(mpsc::Sender<Reply>);

impl Outbox {
    fn send(&self, reply: Reply) -> Result<(), Error> {
        self.0.blocking_send(reply).map_err(|_| Error::setup("the caller has gone"))
    }
}

async fn answer(
    mut stream: impl Duplex,
    node: Arc<Node>,
    data: std::path::PathBuf,
) -> io::Result<()> {
    let command = Command::decode(&read_frame(&mut stream).await?);
    let (outbox, mut replies) = mpsc::channel(2);
    let work = async move {
        let done = match command {
            Ok(command) => carry_out(command, node, data, outbox.clone()).await,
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

async fn carry_out(
    command: Command,
    node: Arc<Node>,
    data: std::path::PathBuf,
    outbox: mpsc::Sender<Reply>,
) -> Result<(), Error> {
    let job = match command {
        Command::CloseEpoch => {
            return Ok(_ = outbox.send(Reply::Closed(node.close_epoch().await?)).await);
        }
        Command::Status => {
            return Ok(
                _ = outbox.send(Reply::Status(node.status_within(Duration::ZERO).await)).await
            );
        }
        Command::Payments(errand) => {
            for outcome in payments::run(errand, &node).await? {
                let _ = outbox.send(Reply::Payments(outcome)).await;
            }
            return Ok(());
        }
        Command::Scrub => scrub::run,
        Command::Backup => backup::run,
    };
    let for_job = node.clone();
    node.without_collection(blocking(move || job(&for_job, &data, &Outbox(outbox)))).await
}

/// For the jobs, which run on threads of their own.
fn wait<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Handle::current().block_on(future)
}
