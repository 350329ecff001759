//! The routes of a ledger that the server hosts itself.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use ghostor_io::serve::reject;
use ghostor_proto::Rejection;

use crate::epochs::Publisher;

/// Each process on shared records has its own copy of the ledger, which catches up before it answers,
/// or a verifier could see the ledger go back.
pub fn kept_current(ledger: Router, publisher: Arc<Publisher>) -> Router {
    ledger.layer(from_fn(move |request: Request, next: Next| {
        let publisher = publisher.clone();
        async move {
            match publisher.publish_sealed().await {
                Err(_) if publisher.require_in_step().is_ok() => reject(Rejection::StorageAway),
                _ => next.run(request).await,
            }
        }
    }))
}
