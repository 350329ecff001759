//! The Ghostor server. It stores what it cannot read for people it cannot tell apart, and signs
//! everything that it says.
//!
//! ```no_run
//! # async fn run() -> Result<(), ghostor_server::Error> {
//! use ghostor_server::{Server, Settings};
//!
//! let server = Server::start("data".as_ref(), Settings::default()).await?;
//! println!("{}", server.address());
//! server.stop().await;
//! # Ok(()) }
//! ```

// From the top down. A module uses only those in the groups below its own, and a test keeps it so.

mod server;

mod assembly;

mod admin;
mod api;

mod health;

mod upkeep;

mod objects;

mod epochs;
mod tokens;

mod backends;
mod keeper;

mod gate;

mod records;

mod blobs;
mod config;

mod error;

mod clock;

pub use admin::{
    Damage, Survey, backup, check, close_epoch, collect_payments, copy, end_membership, enrol,
    members, mint_voucher, restore, scrub, status,
};
#[cfg(feature = "evm")]
pub use backends::deploy_ledger;
pub use config::{LogFormat, PaymentKind, Retention, Settings, StoreUrl};
pub use error::Error;
pub use health::Status;
pub use server::Server;
pub use tokens::Member;

/// The seams for other back ends and for tests. Not a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::assembly::Assembly;
    pub use crate::backends::{Parts, ledger_of};
    pub use crate::blobs::{BlobId, Blobs, FileBlobs, connect as connect_blobs};
    pub use crate::clock::set_clock_ahead;
    pub use crate::config::data_dir::read_identity;
    pub use crate::config::{Engine, Identity};
    pub use crate::error::StoreError;
    pub use crate::gate::Disk;
    pub use crate::records::{
        Batch, Key, Records, Row, Store, Transaction, connect as connect_records, keys,
        open as open_records, rows, shared,
    };
}
