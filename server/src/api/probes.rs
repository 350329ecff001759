//! The routes for load balancers and for Prometheus.

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;

use crate::health::Health;

/// These say nothing but yes or no, so anyone may ask.
pub fn health_router(health: Arc<Health>) -> Router {
    let ready = move || async move {
        match health.status().await.ready {
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        }
    };
    Router::new().route("/healthz", get(async || "alive\n")).route("/readyz", get(ready))
}

pub fn metrics_router(health: Arc<Health>) -> Router {
    health_router(health.clone())
        .route("/metrics", get(move || async move { health.metrics().await }))
}
