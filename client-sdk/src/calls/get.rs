//! The calls that read an object.

use ghostor_proto::wire::Transfer;

use super::{Call, Download};
use crate::error::{Error, Result};
use crate::{GetOptions, Object, ObjectInfo, Stamped, User};

/// A writer chooses the size, and must not be able to exhaust a reader's memory with it.
pub(crate) const MAX_BYTES_IN_MEMORY: u64 = 1 << 30;

impl User {
    /// Reads an object into memory. For more than 1 GiB, use [`User::download`].
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let server = ghostor_server::Server::start(folder.path(), "listen = '127.0.0.1:0'".parse::<toml::Table>()?.try_into()?).await?;
    /// # let alice = ghostor_sdk::User::init(folder.path().join("alice"), server.address()).await?;
    /// use ghostor_sdk::GetOptions;
    ///
    /// alice.put("chart", "blood pressure 120/80").await?;
    /// assert_eq!(alice.get("chart").await?.info.size, 21);
    /// let end = alice.get_with("chart", GetOptions::default().range(15..)).await?;
    /// assert_eq!(end.bytes, b"120/80");
    /// # Ok(server.stop().await) }
    /// ```
    pub async fn get(&self, name: &str) -> Result<Stamped<Object>> {
        self.get_with(name, GetOptions::default()).await
    }

    /// Like [`User::get`], for a range.
    pub async fn get_with(&self, name: &str, options: GetOptions) -> Result<Stamped<Object>> {
        let mut download = self.download(name, options).await?;
        if download.remaining() > MAX_BYTES_IN_MEMORY {
            let problem = "the object is over 1 GiB; read a range, or stream it with `download`";
            return Err(Error::InvalidInput(problem.into()));
        }
        let mut bytes = Vec::new();
        download.write_to(&mut bytes).await?;
        Ok(Stamped::with_stamp(Object { bytes, info: download.info().clone() }, download.stamp()))
    }

    /// Starts reading an object, to take it chunk by chunk in constant memory.
    pub async fn download(&self, name: &str, options: GetOptions) -> Result<Download> {
        Box::pin(Download::start(Call::begin(self, name).await?, options)).await
    }

    /// An object's version, size and metadata.
    pub async fn stat(&self, name: &str) -> Result<Stamped<ObjectInfo>> {
        let mut call = Call::begin(self, name).await?;
        let result = Box::pin(call.read(Transfer::None)).await.and_then(|read| read.open());
        call.end(result.map(|opened| opened.info)).await
    }
}
