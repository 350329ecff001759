//! Connections and durable files, shared by Ghostor's client and servers. Not a stable interface.

pub mod agent;
mod client;
mod dial;
mod exchange_error;
pub mod files;
mod pipeline;
#[cfg(feature = "serve")]
pub mod serve;
pub mod socket;
mod stream;
mod threads;
mod tls;
mod web;

pub use client::Connection;
pub use dial::{
    DialError, Dialer, Direct, Duplex, EmbeddedTor, Ipv6Prefix, Label, Route, Socks, TorSettings,
    TorStanding,
};
pub use exchange_error::ExchangeError;
pub use stream::{BodyReader, ReadError, time_allowed_for};
pub use threads::{blocking, cores, in_parallel, start_blocking};
pub use web::WebUrl;
