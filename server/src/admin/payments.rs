//! The operator's side of paying: vouchers, members and takings. Each needs the server running.

use std::path::Path;
use std::time::Duration;

use ghostor_proto::payment::{Membership, Voucher};

use super::messages::{Command, Errand, Outcome, Reply};
use super::session::{Session, unexpected};
use crate::error::Error;
use crate::tokens::Member;

/// Has the server that runs in `data` make a voucher. It keeps no copy of the code.
pub async fn mint_voucher(data: &Path, tokens: u32) -> Result<Voucher, Error> {
    match ask(data, Errand::MintVoucher { tokens }).await?.pop() {
        Some(Outcome::Voucher(voucher)) => Ok(voucher),
        _ => Err(unexpected()),
    }
}

/// Lets a member draw `tokens` in each `period` from now on. The server keeps no copy of the code.
pub async fn enrol(
    data: &Path,
    name: &str,
    tokens: u64,
    period: Duration,
) -> Result<Membership, Error> {
    let errand = Errand::Enrol { name: name.into(), tokens, period_seconds: period.as_secs() };
    match ask(data, errand).await?.pop() {
        Some(Outcome::Membership(code)) => Ok(code),
        _ => Err(unexpected()),
    }
}

/// Makes a member's code worthless. The tokens that they have drawn stay good.
pub async fn end_membership(data: &Path, name: &str) -> Result<(), Error> {
    ask(data, Errand::EndMembership { name: name.into() }).await.map(drop)
}

/// The members, by name.
pub async fn members(data: &Path) -> Result<Vec<Member>, Error> {
    let member = |outcome| match outcome {
        Outcome::Member(member) => Ok(member),
        _ => Err(unexpected()),
    };
    ask(data, Errand::ListMembers).await?.into_iter().map(member).collect()
}

/// Moves the payments for tokens to the server's account on its chain. Returns their sum in wei.
pub async fn collect_payments(data: &Path) -> Result<u128, Error> {
    match ask(data, Errand::Collect).await?.pop() {
        Some(Outcome::Collected(wei)) => Ok(wei),
        _ => Err(unexpected()),
    }
}

async fn ask(data: &Path, errand: Errand) -> Result<Vec<Outcome>, Error> {
    let mut session = Session::with_running(data, Command::Payments(errand)).await?;
    let mut outcomes = Vec::new();
    while let Some(reply) = session.next().await? {
        let Reply::Payments(outcome) = reply else { return Err(unexpected()) };
        outcomes.push(outcome);
    }
    Ok(outcomes)
}
