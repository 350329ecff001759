//! Tokens in a file, on their way to another device. They leave this wallet, since one token that
//! two devices show for two objects would link those.

use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{blocking, files};
use ghostor_proto::token::Token;
use ghostor_proto::{Format, Hash, ServerId};
use zeroize::Zeroizing;

use crate::User;
use crate::error::{Error, Result};
use crate::home::Export;

/// Keeps the file under 1 MiB.
const MAX_TOKENS: u32 = 2048;

#[derive(BorshSerialize, BorshDeserialize)]
struct TokenFile {
    id: Hash,
    server: ServerId,
    tokens: Vec<Token>,
}

ghostor_proto::formats!(TokenFile = "token-file");

impl User {
    /// Moves `count` tokens into a new file, and returns the balance. Whoever has the file can spend
    /// them. If the call breaks off, the same call finishes it.
    pub async fn export_tokens(&self, count: u32, path: impl AsRef<Path>) -> Result<u64> {
        if !(1..=MAX_TOKENS).contains(&count) {
            return Err(Error::InvalidInput(format!("a file holds 1 to {MAX_TOKENS} tokens")));
        }
        let wanted = std::path::absolute(path)?;
        let lock = self.home.folder().join("export.lock");
        let lock = move || files::open_private(&lock).and_then(|file| file.lock().map(|()| file));
        let _alone = blocking(lock).await?;
        let Some(export) = self.home.begin_export(wanted.clone(), count.into()).await? else {
            let balance = self.token_balance().await?;
            return Err(Error::InvalidInput(format!("the wallet has only {balance} tokens")));
        };
        let Export { id, path, tokens, is_new } = export;
        // The same tokens must never stand in two different files.
        if path != wanted || tokens.len() != count as usize {
            let (count, path) = (tokens.len(), path.display());
            return Err(Error::InvalidInput(format!(
                "an export of {count} tokens to {path} broke off; run that again first"
            )));
        }
        let bytes = Zeroizing::new(TokenFile { id, server: self.server().server, tokens }.encode());
        let written = blocking(move || write_new(&path, &bytes)).await;
        if written.is_ok() || (is_new && load(&wanted).await.ok().is_none_or(|file| file.id != id))
        {
            self.home.end_export(id, written.is_ok()).await?;
        }
        written?;
        self.token_balance().await
    }

    /// Takes in a file that [`User::export_tokens`] wrote, and returns the balance. Import each file
    /// on one device only.
    pub async fn import_tokens(&self, path: impl AsRef<Path>) -> Result<u64> {
        let (path, key) = (path.as_ref(), self.token_key()?);
        let TokenFile { id, server, tokens } = load(path).await?;
        if server != self.server().server {
            return Err(
                files::invalid(path, format!("its tokens are for the server {server}")).into()
            );
        }
        let check = move || tokens.iter().try_for_each(|token| key.verify(token)).map(|()| tokens);
        let tokens = blocking(check).await.map_err(|error| files::invalid(path, error))?;
        if !self.home.import_tokens(id, tokens).await? {
            return Err(files::invalid(path, "this home has imported it already").into());
        }
        self.token_balance().await
    }
}

fn write_new(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    if path.symlink_metadata().is_ok()
        && !files::read_small(path).is_ok_and(|there| *there == bytes)
    {
        return Err(files::invalid(path, "it exists, and is never overwritten"));
    }
    files::write(path, bytes)
}

async fn load(path: &Path) -> std::io::Result<TokenFile> {
    let path = path.to_owned();
    blocking(move || {
        TokenFile::decode(&files::read_small(&path)?).map_err(|error| files::invalid(&path, error))
    })
    .await
}
