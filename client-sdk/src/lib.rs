//! Store and share objects on a Ghostor server, which cannot read them, cannot tell who is asking,
//! and is caught if it forks or rolls one back.
//!
//! ```
//! use ghostor_sdk::{Access, User};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let server = ghostor_server::Server::start(folder.path(), "listen = '127.0.0.1:0'".parse::<toml::Table>()?.try_into()?).await?;
//! # let (address, home) = (server.address(), folder.path().join("alice"));
//! # let doctor = User::init(folder.path().join("doctor"), address).await?;
//! let alice = User::init(home, address).await?; // Later, `User::open(home)`.
//! alice.put("chart", "blood pressure 120/80").await?;
//! let link = alice.share("chart", &doctor.id(), Access::Write).await?;
//!
//! doctor.add("alice/chart", &link).await?;
//! let chart = doctor.get("alice/chart").await?;
//! assert_eq!(chart.bytes, b"blood pressure 120/80");
//! # Ok(server.stop().await) }
//! ```
//!
//! To keep many files under one name, with directories and snapshots, use a [`folder`].
//!
//! Calls to another machine go through Tor, which is built in, each on a circuit of its own. See
//! [`InitOptions`] for other ways, and [`Linkability`] to trade privacy for speed. Tor reports the
//! progress of its start through `tracing`, under the target `ghostor_tor`. While an [`Agent`] runs
//! for the home, calls use its Tor instead, which has started already.
//!
//! Every call checks what it can at once, and journals the server's signed answer in the user's
//! home. Whether the server told everyone the same story is known when the epoch has ended:
//! `ghostor-verifier` checks that, and [`User::verdict`] tells the result.
#![warn(missing_docs)]

mod agent;
mod calls;
mod catalog;
mod daily;
mod error;
pub mod folder;
#[expect(missing_docs, reason = "public only through `internal`")]
mod home;
mod leaving;
mod linkability;
mod lookups;
mod options;
mod paying;
mod results;
mod transport;
mod user;

pub use agent::{Agent, AgentStatus};
pub use calls::Download;
pub use catalog::CatalogSynced;
pub use error::Error;
pub use ghostor_io::Ipv6Prefix;
pub use ghostor_proto::payment::{Membership, PaymentProblem, Voucher};
pub use ghostor_proto::{
    Access, Address, Endpoint, Epoch, Link, Metadata, ObjectId, ParseError, Price, Rejection,
    ServerId, UserId, Version,
};
pub use leaving::{Difference, Exported, Migrated, Moved};
pub use linkability::Linkability;
pub use options::{GetOptions, InitOptions, Options, PutOptions};
pub use paying::{PaymentRequest, Prices, UnfinishedOrder};
pub use results::{Listing, Object, ObjectInfo, Stamp, Stamped, Summary, Verdict, Written};
pub use user::User;

/// What the verifier and the gateway need. Not a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::catalog::sync_without_paying as sync_catalog_without_paying;
    pub use crate::daily::at_random_times;
    pub use crate::home::{
        Alarm, Cause, Evidence, Home, JournalRow, LedgerMark, NewAlarm, Settlement, Trail, Watched,
        unix_time,
    };
    pub use crate::transport::Line;
}
