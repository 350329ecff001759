//! Checks that a Ghostor server was honest, and proves it if it was not. No secret key is loaded.
//!
//! ```no_run
//! use ghostor_verifier::{Verdict, Verifier};
//!
//! # async fn example() -> Result<(), ghostor_sdk::Error> {
//! let report = Verifier::open("alice-home").await?.verify().await?;
//! if report.verdict > Verdict::Pending {
//!     report.alarms.iter().for_each(|alarm| eprintln!("{}", alarm.message));
//! }
//! # Ok(()) }
//! ```
#![warn(missing_docs)]

mod audit;
mod daemon;
mod history;
mod pass;
#[cfg(test)]
mod past;
mod proof;
mod report;
mod seasons;
mod verdicts;
mod verifier;

pub use daemon::Daemon;
pub use ghostor_sdk::Verdict;
pub use ghostor_sdk::internal::Alarm;
pub use history::{Event, EventKind, History};
pub use proof::{Finding, ProofError, check_proof};
pub use report::{ObjectStatus, Report, SettledChange};
pub use verifier::Verifier;

/// For tests that build proofs. Not a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::proof::{Proof, Statement};
}
