//! Takes parts to the server, several at a time on the call's one connection.
//!
//! A server takes parts only in order, so those behind one that fails are in vain. That one is
//! then seen through alone, like any other request, and the rest are sent again.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use ghostor_io::ExchangeError;
use ghostor_proto::Rejection;
use ghostor_proto::content::PART_BYTES;
use ghostor_proto::crypto::SigningKey;
use ghostor_proto::token::Token;
use ghostor_proto::wire::{Credit, Open, Stage, Staged, StagingAction, StagingOrder, UploadId};
use tokio::time::Instant;

use super::Call;
use super::source::SealedPart;
use super::tokens::Bill;
use super::view::{Need, View};
use super::window::Window;
use crate::error::{Error, Result};

/// Half of the least that a challenge lasts. Asking for a new one costs less than a part does.
const CHALLENGE_AGE: Duration = Duration::from_secs(30);

type Answer = std::result::Result<Staged, ExchangeError>;

pub struct Courier<'a> {
    call: &'a mut Call,
    key: SigningKey,
    credit: Credit,
    challenged_at: Instant,
    window: Window,
    /// Sent, and not answered yet; the oldest first.
    flying: VecDeque<(Parcel, Instant)>,
    /// To be sent after those.
    waiting: VecDeque<Parcel>,
}

struct Parcel {
    upload: UploadId,
    part: SealedPart,
    /// They stay with the part, since the server may have credited them without our knowing.
    tokens: Vec<Token>,
}

impl Parcel {
    fn action(&self) -> StagingAction {
        StagingAction::Append { index: self.part.index, part: self.part.id }
    }

    fn padded_end(&self) -> u64 {
        self.part.index * PART_BYTES as u64 + self.part.id.padded_len()
    }
}

impl<'a> Courier<'a> {
    pub(super) fn new(call: &'a mut Call, view: &View) -> Result<Self> {
        Ok(Self {
            key: call.staging_key(view)?,
            credit: view.credit,
            challenged_at: Instant::now(),
            window: Window::new(),
            flying: VecDeque::new(),
            waiting: VecDeque::new(),
            call,
        })
    }

    pub fn is_idle(&self) -> bool {
        self.flying.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.waiting.is_empty() && self.flying.len() < self.window.parts()
    }

    /// The part's root must be in the home already.
    pub async fn send(&mut self, upload: UploadId, part: SealedPart) -> Result<()> {
        self.waiting.push_back(Parcel { upload, part, tokens: Vec::new() });
        self.dispatch().await
    }

    /// Waits for an answer, to be handed to [`Self::settle`]. Giving up the wait loses nothing.
    pub async fn answer(&mut self) -> Answer {
        if self.is_idle() {
            std::future::pending::<()>().await;
        }
        self.call.line.connection.next_answer::<Stage>().await
    }

    /// Returns the oldest part, once the server holds it.
    pub async fn settle(&mut self, answer: Answer) -> Result<Option<SealedPart>> {
        let was_full = self.flying.len() >= self.window.parts();
        let Some((parcel, sent_at)) = self.flying.pop_front() else { return Ok(None) };
        match answer {
            Ok(staged) => {
                self.call.spent(&parcel.tokens);
                self.credit = staged.credit;
                let held_back = was_full && !self.call.line.connection.has_backlog();
                self.window.answered(sent_at.elapsed(), held_back);
            }
            Err(error) => {
                self.call.line.connection.catch_up().await;
                self.window.failed();
                let in_vain = self.flying.drain(..).map(|(parcel, _)| parcel);
                let rest = in_vain.chain(self.waiting.drain(..)).collect();
                let stage = self.stage(parcel.upload, parcel.action(), parcel.tokens.clone());
                let mut failed = Some(error);
                // The challenge in that answer has aged behind whole parts, and may be stale too.
                if let Some(ExchangeError::Rejected(Rejection::Work { .. })) = failed {
                    self.renew_challenge().await?;
                    failed = None;
                }
                self.see_through(stage, Some(&parcel), failed).await?;
                self.waiting = rest;
            }
        }
        self.dispatch().await?;
        Ok(Some(parcel.part))
    }

    /// Gives up any parts that are left, and readies the connection for other requests.
    pub async fn finish(&mut self) {
        self.flying.clear();
        self.waiting.clear();
        self.call.line.connection.catch_up().await;
    }

    /// Sends an order that has no part. Returns how many parts the server holds afterwards.
    pub async fn order(&mut self, upload: UploadId, action: StagingAction) -> Result<u64> {
        self.see_through(self.stage(upload, action, Vec::new()), None, None).await
    }

    /// Sends what may go now. If anything is left waiting, an answer is due.
    async fn dispatch(&mut self) -> Result<()> {
        while self.flying.len() < self.window.parts()
            && let Some(mut parcel) = self.waiting.pop_front()
        {
            parcel.tokens.retain(|token| self.call.is_outstanding(token));
            let riding: u64 = self.flying.iter().map(|(sent, _)| sent.tokens.len() as u64).sum();
            let credit = Credit(self.credit.0.saturating_add(riding));
            let bill = Bill { bytes: Some(parcel.padded_end()), credit };
            // Until it hears that tokens are spent, the wallet would hand out the same ones again.
            let pays = !parcel.tokens.is_empty() || self.call.price(bill) > credit.0;
            let is_stale = self.challenged_at.elapsed() > CHALLENGE_AGE;
            if pays && riding > 0 || is_stale && !self.is_idle() {
                self.waiting.push_front(parcel);
                break;
            }
            if parcel.tokens.is_empty() {
                parcel.tokens = self.call.tokens_for(bill).await?;
            }
            if is_stale {
                self.renew_challenge().await?;
            }
            let stage = self.stage(parcel.upload, parcel.action(), parcel.tokens.clone());
            self.call.line.send_ahead(&stage, &parcel.part.ciphertext).await?;
            self.flying.push_back((parcel, Instant::now()));
        }
        Ok(())
    }

    async fn renew_challenge(&mut self) -> Result<()> {
        let (line, object) = (&mut self.call.line, self.call.object);
        line.connection.catch_up().await;
        line.challenge = None;
        line.challenge = Some(line.call(&Open { object }).await?.challenge);
        self.challenged_at = Instant::now();
        Ok(())
    }

    /// Sends `stage` until it is taken. `failed` is how its first try ended, if it has had one.
    async fn see_through(
        &mut self,
        mut stage: Stage,
        parcel: Option<&Parcel>,
        mut failed: Option<ExchangeError>,
    ) -> Result<u64> {
        let attached: Bytes = parcel.map(|sent| sent.part.ciphertext.clone()).unwrap_or_default();
        let bill = Bill { bytes: parcel.map(Parcel::padded_end), credit: self.credit };
        loop {
            match self.call.exchange_paying(failed.take(), &mut stage, &attached, bill).await {
                Ok((staged, _)) => {
                    self.call.spent(&stage.tokens);
                    self.credit = staged.credit;
                    return Ok(staged.parts);
                }
                // The ACL has changed. A user who is still a writer goes on with the new key.
                Err(Error::Rejected(Rejection::WrongKey)) => {
                    self.call.attempt().await?;
                    let view = self.call.open(Need::Write).await?;
                    self.key = self.call.staging_key(&view)?;
                    stage.order = self.key.sign(stage.order.claim().clone());
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn stage(&self, upload: UploadId, action: StagingAction, tokens: Vec<Token>) -> Stage {
        let (server, object) = (self.call.user.server().server, self.call.object);
        Stage { order: self.key.sign(StagingOrder { server, object, upload, action }), tokens }
    }
}

impl Call {
    /// The owner uses WSK too wherever a writer could be the one uploading.
    fn staging_key(&mut self, view: &View) -> Result<SigningKey> {
        if let (None, Some(owner)) = (&view.header, &self.owner) {
            return Ok(owner.signing.clone());
        }
        let keys = self.keys(view)?;
        self.write_key(view, &keys)
    }
}
