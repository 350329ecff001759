//! Getting tokens, and paying with them.

use bytes::Bytes;
use ghostor_io::{ExchangeError, blocking};
use ghostor_proto::Rejection;
use ghostor_proto::payment::PaymentProblem;
use ghostor_proto::token::{BATCH, Token};
use ghostor_proto::wire::{
    self, Credit, IssueTokens, MAX_TOKENS_PER_CALL, Open, Payment, Reserve, Stage, Submit,
};

use super::Call;
use super::view::View;
use crate::User;
use crate::error::{Error, Result};
use crate::transport::Body;

/// A wallet restored from a copy holds spent tokens; a lying server would call them all spent.
const MAX_DUDS_PER_CALL: usize = 2 * BATCH;

impl User {
    /// The tokens in the wallet. Each pays for one unit of an object's capacity.
    pub async fn token_balance(&self) -> Result<u64> {
        self.home.free_tokens().await
    }

    /// Earns `count` tokens with proof of work, rounded up to batches of 16. Returns the balance.
    ///
    /// Writes fetch tokens by themselves, but the server may then guess from the timing which
    /// object a batch was for. Fetching ahead of need avoids that.
    pub async fn fetch_tokens(&self, count: u64) -> Result<u64> {
        self.require_unproven().await?;
        for _ in 0..count.div_ceil(BATCH as u64) {
            self.fetch_batch().await?;
        }
        self.token_balance().await
    }

    /// How many tokens have been spent on an object, by the server's own word.
    pub async fn credit(&self, name: &str) -> Result<u64> {
        let mut call = Call::begin(self, name).await?;
        Ok(call.line.call(&Open { object: call.object }).await?.credit.0)
    }

    /// Spends `tokens` on an object ahead of need, say so that a writer has nothing to pay. Returns
    /// its credit.
    pub async fn add_credit(&self, name: &str, tokens: u64) -> Result<u64> {
        let mut call = Call::begin(self, name).await?;
        let result = Box::pin(call.add_credit(tokens)).await;
        call.end(result).await
    }

    async fn fetch_batch(&self) -> Result<()> {
        self.home.add_tokens(self.earn_batch().await?).await
    }

    /// A lost reply is asked for again with the same batch, but a batch is never kept for a later
    /// call: by failing it each time, a server could make it a cookie.
    async fn earn_batch(&self) -> Result<Vec<Token>> {
        let key = self.token_key()?;
        let (purchase, key) = blocking(move || (key.blind(), key)).await;
        let purchase = purchase.map_err(Error::bad_reply)?;
        // On a line of its own, never on the one that spends the tokens.
        let call = IssueTokens { payment: Payment::Work, blinded: purchase.blinded() };
        let signed = self.home.line().call(&call).await?.0;
        let tokens = blocking(move || key.finish(&purchase, &signed)).await;
        tokens.map_err(Error::bad_reply)
    }
}

/// What one call has done with tokens.
#[derive(Default)]
pub struct Purse {
    /// For a chore that nobody watches: it earns what it needs by work, and never opens the wallet.
    is_frugal: bool,
    paid: u64,
    duds: usize,
    /// Shown to the server, and not known to be credited.
    shown: Vec<Token>,
}

impl Purse {
    pub fn frugal() -> Self {
        Self { is_frugal: true, ..Self::default() }
    }
}

/// The padded size that the object's credit must cover, if any, and the credit that it has.
#[derive(Clone, Copy)]
pub struct Bill {
    pub bytes: Option<u64>,
    pub credit: Credit,
}

pub trait CarriesTokens: wire::Call {
    fn tokens(&mut self) -> &mut Vec<Token>;
}

impl CarriesTokens for Submit {
    fn tokens(&mut self) -> &mut Vec<Token> {
        &mut self.tokens
    }
}

impl CarriesTokens for Stage {
    fn tokens(&mut self) -> &mut Vec<Token> {
        &mut self.tokens
    }
}

impl CarriesTokens for Reserve {
    fn tokens(&mut self) -> &mut Vec<Token> {
        &mut self.tokens
    }
}

impl Call {
    async fn add_credit(&mut self, tokens: u64) -> Result<u64> {
        // Two at once would offer the same tokens.
        let _alone = self.user.home.lock_credit(self.object).await?;
        self.reserve(tokens).await
    }

    /// Only the server knows how full a folder is, and other writers fill it too. So an operation
    /// may come to pay more than the `uploaded` bytes are worth, but not much more.
    pub(super) async fn pay_for_room(&mut self, tokens: u64, uploaded: u64) -> Result<()> {
        let most = 2 * self.user.home.server().descriptor().tokens_for(uploaded) + 1;
        if self.purse.paid.saturating_add(tokens) > most {
            return Err(Error::Rejected(Rejection::NeedsCredit { tokens }));
        }
        self.reserve(tokens).await.map(drop)
    }

    pub(super) fn paid_bytes(&self, view: &View) -> u64 {
        view.credit.0.saturating_mul(self.user.home.server().descriptor().token_bytes)
    }

    /// The caller holds the lock on the credit.
    async fn reserve(&mut self, mut left: u64) -> Result<u64> {
        loop {
            let count = left.min(MAX_TOKENS_PER_CALL as u64);
            // What an earlier call left bound may be credited already, and then adds nothing.
            self.save_notes().await?;
            let doubtful = self.user.home.bound_tokens(self.object).await?.min(count);
            let before = match doubtful {
                0 => Credit(0),
                _ => self.line.call(&Open { object: self.object }).await?.credit,
            };
            let mut reserve =
                Reserve { object: self.object, tokens: self.take_tokens(count).await? };
            let nothing_more = Bill { bytes: None, credit: Credit(0) };
            let (credit, _) =
                self.exchange_paying(None, &mut reserve, &Bytes::new(), nothing_more).await?;
            self.spent(&reserve.tokens);
            left -= credit.0.saturating_sub(before.0).clamp(count - doubtful, count);
            if left == 0 {
                return Ok(credit.0);
            }
        }
    }

    /// Stocks an empty wallet before what looks like a CREATE, since a pause in mid-call would show
    /// the server that it was empty. Before a write that needs no token, the fetch itself would.
    pub(super) async fn stock_wallet(&self) -> Result<()> {
        let is_new = self.owner.is_some() && self.known.last.is_none() && !self.purse.is_frugal;
        if !is_new || self.user.home.is_recovered() || self.user.token_balance().await? > 0 {
            return Ok(());
        }
        match self.user.fetch_batch().await {
            Err(no_way_out @ (Error::Tor(_) | Error::Proxy { .. })) => Err(no_way_out),
            _ => Ok(()),
        }
    }

    /// The tokens that `bill` lacks.
    pub(super) async fn tokens_for(&mut self, bill: Bill) -> Result<Vec<Token>> {
        let lacking = self.price(bill).saturating_sub(bill.credit.0);
        self.take_tokens(lacking.min(self.allowance(bill))).await
    }

    /// Sends `call`, and again with other tokens if the server wants more or refuses one.
    /// `failed` is how a first try ended, if the call has been sent ahead.
    pub(super) async fn exchange_paying<C: CarriesTokens>(
        &mut self,
        mut failed: Option<ExchangeError>,
        call: &mut C,
        attached: &Bytes,
        bill: Bill,
    ) -> Result<(C::Reply, Body)> {
        loop {
            let result = self.line.exchange_after(failed.take(), call, attached).await;
            let mut count = call.tokens().len() as u64;
            match &result {
                Err(Error::Rejected(Rejection::NeedsCredit { tokens: more @ 1.. }))
                    if count.saturating_add(*more) <= self.allowance(bill) =>
                {
                    count += more;
                }
                Err(Error::Rejected(Rejection::TokenSpent { index }))
                    if u64::from(*index) < count && self.purse.duds < MAX_DUDS_PER_CALL =>
                {
                    self.purse.duds += 1;
                    self.drop_tokens(std::slice::from_ref(&call.tokens()[*index as usize]));
                }
                _ => return result,
            }
            *call.tokens() = self.take_tokens(count).await?;
        }
    }

    /// Whether `token` has been shown, and is not known to be credited or refused.
    pub(super) fn is_outstanding(&self, token: &Token) -> bool {
        self.purse.shown.iter().any(|shown| shown.id() == token.id())
    }

    /// The server has credited these.
    pub(super) fn spent(&mut self, tokens: &[Token]) {
        self.purse.paid += tokens.len() as u64;
        self.drop_tokens(tokens);
    }

    /// Spends the tokens that the call showed and then did not need. If they were kept, the server
    /// could ask for them in later calls and know this user by them.
    pub(super) async fn spend_leftovers(&mut self) {
        let reserve = Reserve { object: self.object, tokens: self.purse.shown.clone() };
        if !reserve.tokens.is_empty() {
            let _ = self.line.call(&reserve).await;
            self.spent(&reserve.tokens);
        }
    }

    fn drop_tokens(&mut self, tokens: &[Token]) {
        self.notes.spent_tokens.extend(tokens.iter().map(Token::id));
        self.purse.shown.retain(|shown| !self.notes.spent_tokens.contains(&shown.id()));
    }

    pub(super) fn price(&self, bill: Bill) -> u64 {
        bill.bytes.map_or(0, |bytes| self.user.home.server().descriptor().tokens_for(bytes))
    }

    /// Whatever the server claims, a call pays no more than its own content is worth.
    fn allowance(&self, bill: Bill) -> u64 {
        self.price(bill).saturating_sub(self.purse.paid).min(MAX_TOKENS_PER_CALL as u64)
    }

    async fn take_tokens(&mut self, count: u64) -> Result<Vec<Token>> {
        if count == 0 {
            return Ok(Vec::new());
        }
        // So that tokens that this call has spent are out of the wallet.
        self.save_notes().await?;
        let tokens = self.find_tokens(count).await.map_err(|error| match error {
            Error::Payment(PaymentProblem::NotOffered) => Error::NoTokens,
            other => other,
        })?;
        self.purse.shown.retain(|shown| tokens.iter().all(|new| new.id() != shown.id()));
        self.purse.shown.extend(tokens.iter().cloned());
        Ok(tokens)
    }

    async fn find_tokens(&self, count: u64) -> Result<Vec<Token>> {
        if self.purse.is_frugal {
            let earned = self.user.earn_batch().await?;
            return earned.get(..count as usize).map(Vec::from).ok_or(Error::NoTokens);
        }
        loop {
            if let Some(tokens) = self.user.home.bind_tokens(self.object, count).await? {
                return Ok(tokens);
            }
            self.user.fetch_batch().await?;
        }
    }
}
