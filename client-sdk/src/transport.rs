//! One call's line to the server: its own connection, its proof of work, and its retries.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use ghostor_io::{BodyReader, Connection, DialError, ExchangeError, blocking, in_parallel};
use ghostor_proto::Rejection;
use ghostor_proto::wire::Call;
use ghostor_proto::work::{Challenge, Puzzle, Work};
use hyper::body::Incoming;
use tokio::time::Instant;

use crate::error::{Error, Result};

const MAX_CHALLENGES_IN_A_ROW: u32 = 8;
/// Work is done in slices of about 50 ms, so that a dropped call stops.
const HASHES_PER_SLICE: u64 = 1 << 19;
const HASHES_PER_STEP: u64 = 1 << 10;
/// Below the first, a puzzle takes less time than handing it to a thread; below the second, less
/// than starting another. There are never more than two, or the time taken would show the server
/// how many cores this client has.
const BITS_FOR_A_THREAD: u8 = 8;
const BITS_FOR_TWO: u8 = 16;

/// The ciphertext after a reply.
pub type Body = BodyReader<Incoming>;

/// Nothing on a line outlives its call, so nothing on it can link two calls.
pub struct Line {
    pub(crate) connection: Connection,
    max_work_bits: u8,
    patience: Duration,
    pub(crate) has_connected: bool,
    pub(crate) challenge: Option<Challenge>,
}

impl Line {
    pub(crate) fn new(connection: Connection, max_work_bits: u8, patience: Duration) -> Self {
        Self { connection, max_work_bits, patience, has_connected: false, challenge: None }
    }

    /// Every call can safely be sent twice, so a lost reply is simply asked for again.
    pub async fn call<C: Call>(&mut self, call: &C) -> Result<C::Reply> {
        Ok(self.exchange(call, &Bytes::new()).await?.0)
    }

    pub(crate) async fn exchange<C: Call>(
        &mut self,
        call: &C,
        attached: &Bytes,
    ) -> Result<(C::Reply, Body)> {
        self.exchange_after(None, call, attached).await
    }

    /// `failed` is how a first try ended, if the call has been sent ahead.
    pub(crate) async fn exchange_after<C: Call>(
        &mut self,
        mut failed: Option<ExchangeError>,
        call: &C,
        attached: &Bytes,
    ) -> Result<(C::Reply, Body)> {
        let mut backoff = self.backoff();
        let mut challenges = 0;
        loop {
            let result = match failed.take() {
                Some(error) => Err(error),
                None => {
                    let work = self.work_for(call).await?;
                    self.connection.exchange(call, work, attached.clone()).await
                }
            };
            self.has_connected |= !matches!(result, Err(ExchangeError::Dial(_)));
            let error = match result {
                Ok(answered) => return Ok(answered),
                Err(ExchangeError::Rejected(Rejection::Work { challenge, .. }))
                    if challenges < MAX_CHALLENGES_IN_A_ROW =>
                {
                    (self.challenge, challenges) = (Some(challenge), challenges + 1);
                    continue;
                }
                Err(error) => error,
            };
            self.wait_to_retry(error, &mut backoff).await?;
            challenges = 0;
        }
    }

    /// Does the work, and sends the call without waiting for its answer.
    pub(crate) async fn send_ahead<C: Call>(&mut self, call: &C, attached: &Bytes) -> Result<()> {
        let work = self.work_for(call).await?;
        self.connection.send_ahead(call, work, attached.clone()).await;
        Ok(())
    }

    pub(crate) fn backoff(&self) -> Backoff {
        Backoff { patience: self.patience, first_failure: None, pause: Duration::from_millis(4) }
    }

    /// Pauses if `error` may pass and patience is left, and fails otherwise.
    pub(crate) async fn wait_to_retry(
        &mut self,
        error: ExchangeError,
        backoff: &mut Backoff,
    ) -> Result<()> {
        let may_pass = match &error {
            ExchangeError::Dial(DialError::WrongKey) => false,
            // A server that was never there is reported at once; one that went away may restart.
            ExchangeError::Dial(_) => self.has_connected,
            ExchangeError::Lost(_)
            | ExchangeError::Rejected(Rejection::Busy | Rejection::StorageAway) => true,
            ExchangeError::Rejected(_) | ExchangeError::Garbled(_) => false,
        };
        if may_pass && backoff.pause().await {
            self.connection.close();
            return Ok(());
        }
        let endpoint = self.connection.endpoint().clone();
        Err(match error {
            ExchangeError::Rejected(Rejection::Payment(problem)) => Error::Payment(problem),
            ExchangeError::Rejected(rejection) => Error::Rejected(rejection),
            ExchangeError::Garbled(problem) => Error::BadReply(problem),
            ExchangeError::Dial(DialError::Proxy { proxy, cause }) => Error::Proxy { proxy, cause },
            ExchangeError::Dial(DialError::Tor(problem)) => Error::Tor(problem),
            ExchangeError::Dial(DialError::WrongKey) => Error::WrongTlsKey(endpoint),
            ExchangeError::Dial(DialError::Unreachable(cause)) | ExchangeError::Lost(cause) => {
                Error::Unreachable { endpoint, cause }
            }
        })
    }

    async fn work_for(&self, call: &impl Call) -> Result<Option<Work>> {
        let Some(challenge) = self.challenge.clone() else { return Ok(None) };
        if challenge.bits > self.max_work_bits {
            return Err(Error::WorkTooHard { bits: challenge.bits });
        }
        let (bits, puzzle) = (challenge.bits, Puzzle::new(challenge, &call.encode()));
        loop {
            let puzzle = puzzle.clone();
            let solved = match bits {
                ..BITS_FOR_A_THREAD => try_slice(&puzzle, 1),
                BITS_FOR_A_THREAD..BITS_FOR_TWO => blocking(move || try_slice(&puzzle, 1)).await,
                _ => blocking(move || try_slice(&puzzle, 2)).await,
            };
            if solved.is_some() {
                return Ok(solved);
            }
        }
    }
}

/// Each thread starts anywhere, so the counter does not show which one found it.
fn try_slice(puzzle: &Puzzle, threads: usize) -> Option<Work> {
    let found = OnceLock::new();
    let search = |_| {
        for _ in (0..HASHES_PER_SLICE / HASHES_PER_STEP).take_while(|_| found.get().is_none()) {
            let start = rand::random::<u64>() >> 1;
            if let Some(work) = puzzle.solve(start..start + HASHES_PER_STEP) {
                found.get_or_init(|| work);
            }
        }
    };
    in_parallel(threads, 0..threads, search);
    found.into_inner()
}

pub(crate) struct Backoff {
    patience: Duration,
    first_failure: Option<Instant>,
    pause: Duration,
}

impl Backoff {
    /// Returns false once patience has run out.
    async fn pause(&mut self) -> bool {
        if self.first_failure.get_or_insert_with(Instant::now).elapsed() >= self.patience {
            return false;
        }
        tokio::time::sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
        self.pause = (self.pause * 2).min(Duration::from_secs(2));
        true
    }
}
