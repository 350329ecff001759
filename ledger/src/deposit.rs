//! What a chain shows of the payment for one order of tokens.

use ghostor_proto::payment::PaymentProblem;

pub const GWEI: u128 = 1_000_000_000;

#[derive(Clone, Debug)]
pub struct Deposit {
    pub chain_id: u64,
    /// Where the order is paid, with its checksum.
    pub address: String,
    pub latest: Paid,
    /// As of the last final block.
    pub settled: Paid,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Paid {
    pub wei: u128,
    /// What has not been moved to the server's account yet.
    pub uncollected_wei: u128,
}

impl Deposit {
    pub fn covers(&self, due_wei: u128) -> Result<(), PaymentProblem> {
        match self.latest.wei {
            _ if self.settled.wei >= due_wei => Ok(()),
            0 => Err(PaymentProblem::Unpaid { chain_id: self.chain_id }),
            paid_wei if paid_wei < due_wei => Err(PaymentProblem::TooSmall { paid_wei, due_wei }),
            _ => Err(PaymentProblem::NotFinal),
        }
    }
}
