//! Ghostor's formats, cryptography and rules. Nothing here does I/O or reads a clock.
//!
//! `docs/protocol.md` describes the bytes, and those are stable. This crate's Rust items serve the
//! other Ghostor crates; applications use what `ghostor-sdk` re-exports.

mod address;
pub mod changes;
mod checkpoint;
pub mod content;
pub mod crypto;
mod descriptor;
mod entry;
mod format;
mod head;
mod header;
mod ids;
mod manifest;
pub mod map;
mod name;
mod onion;
pub mod payment;
mod rejection;
mod request;
mod seed;
pub mod segment;
mod statement;
pub mod text;
pub mod token;
mod transition;
pub mod wire;
pub mod work;

pub use address::{Address, Endpoint, Link};
pub use checkpoint::{Checkpoint, Policy, Price, Window};
pub use descriptor::{Descriptor, EvmLedger, LedgerIdentity, ServerIdentity};
pub use entry::{Entry, Outcome, Receipt, State};
pub use format::{DecodeError, Extensible, Format, Hash};
pub use head::Head;
pub use header::{
    Access, Acl, CheckedHeader, Header, HeaderError, HeaderId, HeaderSummary, MAX_SLOTS, ObjectKeys,
};
pub use ids::{Epoch, ObjectId, Seq, ServerId, UserId, Version};
pub use manifest::{
    CheckedManifest, FolderMark, Installed, MAX_METADATA_BYTES, Manifest, ManifestError,
    ManifestSecrets, Metadata, WriteTime,
};
pub use name::Name;
pub use rejection::{Rejection, WorkProblem};
pub use request::{Operation, Request, Ticket};
pub use seed::{OwnerKeys, Seed};
pub use statement::{Opened, Refusal, ServerStatement};
pub use text::ParseError;
pub use transition::{Chain, MAX_ENTRIES_PER_EPOCH, Violation};
