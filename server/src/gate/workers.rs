//! For the calls that keep a thread busy, so that they cannot take all threads, or much memory.

use std::sync::Arc;

use ghostor_io::{blocking, cores};
use tokio::sync::Semaphore;

#[derive(Clone)]
pub struct Workers(Arc<Semaphore>);

impl Default for Workers {
    fn default() -> Self {
        Self(Semaphore::new(2 * cores()).into())
    }
}

impl Workers {
    /// Runs `work` on a thread, once one of the workers is free.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let turn = self.0.clone().acquire_owned().await;
        blocking(move || (work(), turn).0).await
    }
}
