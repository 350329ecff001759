//! What is settled before a server runs: its settings, its keys, and where things lie in its data folder.

pub mod data_dir;
mod identity;
mod settings;
mod store_url;

pub use identity::Identity;
pub use settings::{LogFormat, PaymentKind, Retention, Settings};
pub use store_url::{BlobsAt, Engine, RecordsAt, StoreUrl};
