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

mod admin;
mod admission;
mod blobs;
mod deployment;
mod disk;
mod epochs;
mod error;
mod folder;
mod history;
mod http;
mod identity;
mod issuing;
mod keeper;
mod monitor;
mod node;
mod objects;
mod onion;
mod problems;
mod room;
mod route;
mod server;
mod settings;
mod storage;
mod store;
mod tokens;
mod upkeep;

pub use admin::{
    Damage, Survey, backup, check, close_epoch, collect_payments, end_membership, enrol, members,
    mint_voucher, restore, scrub, status,
};
#[cfg(feature = "evm")]
pub use deployment::deploy_ledger;
pub use error::Error;
pub use issuing::Member;
pub use monitor::Status;
pub use server::Server;
pub use settings::{LogFormat, PaymentKind, Retention, Settings};
pub use storage::{StoreUrl, copy};

/// The seams for other back ends and for tests. Not a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::blobs::{BlobId, Blobs, FileBlobs, connect as connect_blobs};
    pub use crate::disk::Disk;
    pub use crate::folder::{ledger_of, read_identity};
    pub use crate::http::router;
    pub use crate::identity::Identity;
    pub use crate::node::{Node, Parts};
    pub use crate::settings::Engine;
    pub use crate::store::{
        Batch, Key, Records, Row, Store, StoreError, Transaction, connect as connect_records, keys,
        open as open_records, rows, shared,
    };
}
