//! Connections and durable files, shared by Ghostor's client and servers. Not a stable interface.

mod client;
mod dial;
pub mod files;
#[cfg(feature = "serve")]
pub mod serve;
mod stream;
mod tls;

pub use client::{Connection, ExchangeError};
pub use dial::{
    DialError, Dialer, Direct, Duplex, EmbeddedTor, Ipv6Prefix, Label, Route, Socks, TorSettings,
};
pub use stream::{BodyReader, ReadError, time_allowed_for};

/// Runs disk or CPU work off the runtime's threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task.
        Err(Err(_cancelled)) => std::future::pending().await,
    }
}
