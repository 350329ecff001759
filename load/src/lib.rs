//! Workloads that check what they read, and tables of their figures. `ghostor bench` and the
//! benchmark in `bench/` share them. Not a stable interface.

mod dataset;
mod mix;
mod table;
mod values;

use anyhow::Result;
use async_trait::async_trait;
use ghostor_sdk::User;

pub use dataset::{Dataset, Run};
pub use mix::Mix;
pub use table::{Figure, Table};
pub use values::Values;

/// A store to put under load.
#[async_trait]
pub trait Target: Send + Sync {
    /// Creates or replaces.
    async fn put(&self, name: &str, content: &[u8]) -> Result<()>;

    async fn get(&self, name: &str) -> Result<Vec<u8>>;
}

#[async_trait]
impl Target for User {
    async fn put(&self, name: &str, content: &[u8]) -> Result<()> {
        Ok(User::put(self, name, content).await.map(drop)?)
    }

    async fn get(&self, name: &str) -> Result<Vec<u8>> {
        Ok(User::get(self, name).await?.into_inner().bytes)
    }
}
