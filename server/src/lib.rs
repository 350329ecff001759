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
mod epochs;
mod error;
mod folder;
mod garbage;
mod history;
mod http;
mod identity;
mod node;
mod objects;
mod onion;
mod server;
mod settings;
mod store;
mod tokens;

pub use admin::close_epoch;
pub use error::Error;
pub use server::Server;
pub use settings::{Engine, Settings};

/// The seams for other back ends and for tests. Not a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::blobs::{BlobId, Blobs, FileBlobs};
    pub use crate::folder::read_identity;
    pub use crate::http::router;
    pub use crate::identity::Identity;
    pub use crate::node::{Node, Parts};
    pub use crate::store::{Batch, Key, Records, Row, StoreError, keys, rows};
}
