//! The side of a command, or of any other user of the home.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use ghostor_proto::{Endpoint, Hash};

use super::SOCKET;
use super::messages::{Dial, Reply, Request, receive, send};
use crate::{DialError, Dialer, Duplex, EmbeddedTor, Label, TorStanding, socket};

/// So that not every call waits for an agent that hangs.
const SILENCE_STANDS_FOR: Duration = Duration::from_secs(60);
const MAX_SHUNNING: usize = 1024;
const MOST_HANG_UPS: u32 = 8;
const PAUSE_AFTER_HANG_UP: Duration = Duration::from_millis(50);

type Dialed = Result<Box<dyn Duplex>, DialError>;

/// How the Tor of the home's agent stands, or `None` if no agent runs.
pub async fn standing(home: &Path) -> io::Result<Option<TorStanding>> {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    for _ in 0..MOST_HANG_UPS {
        match ask_standing(home).await {
            // It hangs up on everyone as it stops, or takes up new settings. Its socket may take
            // callers for a moment longer.
            Err(error) if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
                tokio::time::sleep(PAUSE_AFTER_HANG_UP).await
            }
            answered => return answered,
        }
    }
    ask_standing(home).await
}

async fn ask_standing(home: &Path) -> io::Result<Option<TorStanding>> {
    let Some(mut agent) = socket::connect(home, SOCKET).await? else { return Ok(None) };
    send(&mut agent, &Request::Standing).await?;
    match receive(&mut agent).await? {
        Reply::Standing(standing) => Ok(Some(standing)),
        other => Err(unwanted(other)),
    }
}

/// The agent's Tor whenever there is one with the same settings, and this process's own otherwise.
pub struct ThroughAgent {
    home: PathBuf,
    own: EmbeddedTor,
    settings: Hash,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    /// The labels whose next connection is to take another exit.
    shunning: HashSet<[u8; 32]>,
    silent_at: Option<Instant>,
    last_told: String,
}

impl ThroughAgent {
    pub fn new(home: &Path, own: EmbeddedTor) -> Self {
        Self { home: home.into(), settings: own.fingerprint(), own, memory: Mutex::default() }
    }

    /// `None` if there is no agent to ask, and an error if it is of no use.
    async fn ask(&self, to: &Endpoint, label: Option<[u8; 32]>) -> io::Result<Option<Dialed>> {
        if self.memory().silent_at.is_some_and(|at| at.elapsed() < SILENCE_STANDS_FOR) {
            return Ok(None);
        }
        let Some(mut agent) = socket::connect(&self.home, SOCKET).await? else { return Ok(None) };
        let shuns_exit = label.is_some_and(|label| self.memory().shunning.remove(&label));
        let dial = Dial { settings: self.settings, to: to.to_string(), label, shuns_exit };
        send(&mut agent, &Request::Dial(dial)).await?;
        loop {
            match receive(&mut agent).await? {
                Reply::Working { is_starting: true } => {
                    self.tell("the agent is starting Tor".into())
                }
                Reply::Working { is_starting: false } => {}
                Reply::Connected => return Ok(Some(Ok(Box::new(agent)))),
                Reply::TorFailed(cause) => return Ok(Some(Err(DialError::Tor(cause)))),
                Reply::Unreachable(cause) => return Ok(Some(Err(DialError::Unreachable(cause)))),
                other => return Err(unwanted(other)),
            }
        }
    }

    fn tell(&self, news: String) {
        if std::mem::replace(&mut self.memory().last_told, news.clone()) != news {
            // With the progress of Tor's start, which is where applications look.
            tracing::info!(target: "ghostor_tor", "{news}");
        }
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[async_trait]
impl Dialer for ThroughAgent {
    async fn dial(&self, to: &Endpoint, label: Label) -> Dialed {
        match self.ask(to, label.shared()).await {
            Ok(Some(dialed)) => return dialed,
            Ok(None) => {}
            Err(error) => {
                let why = match error.kind() {
                    io::ErrorKind::UnexpectedEof => "it hung up".into(),
                    _ => error.to_string(),
                };
                if error.kind() == io::ErrorKind::TimedOut {
                    self.memory().silent_at = Some(Instant::now());
                }
                self.tell(format!("the agent is not used: {why}"));
            }
        }
        self.own.dial(to, label).await
    }

    fn shun_exit(&self, to: &Endpoint, label: Label) -> bool {
        let shunning = &mut self.memory().shunning;
        if shunning.len() >= MAX_SHUNNING {
            shunning.clear();
        }
        shunning.extend(label.shared());
        self.own.shun_exit(to, label)
    }

    /// The agent ends an idle label's circuit by itself, each at its own time.
    fn release(&self, label: Label) {
        self.own.release(label);
    }
}

fn unwanted(reply: Reply) -> io::Error {
    match reply {
        Reply::Refused(why) => io::Error::other(why),
        _ => io::Error::other("its answer does not fit the question"),
    }
}
