//! A server's contract on an EVM chain, and the account that the folder keeps for it.

#[cfg(feature = "evm")]
pub use with_evm::{deploy_ledger, open, pinned};
#[cfg(not(feature = "evm"))]
pub use without_evm::{open, pinned};

#[cfg(feature = "evm")]
mod with_evm {
    use std::path::Path;
    use std::sync::Arc;

    use ghostor_io::{Dialer, files};
    use ghostor_ledger::evm::{Account, AccountKey, Evm};
    use ghostor_ledger::{Ledger, LedgerError};
    use ghostor_proto::{LedgerIdentity, ParseError};

    use crate::backends::route;
    use crate::config::Settings;
    use crate::config::data_dir::{self, ACCOUNT_FILE};
    use crate::error::Error;

    /// Tries that may end with the transaction in no block, each of up to 45 seconds.
    const MAX_TRIES: u32 = 12;

    /// Deploys the contract for the new server in `data`, from the account with this key in hex, and
    /// keeps the account there. `url` names JSON-RPC endpoints, with commas between them. If it
    /// breaks off, the same call finishes it.
    pub async fn deploy_ledger(
        data: &Path,
        url: &str,
        key: &str,
        settings: &Settings,
    ) -> Result<(), Error> {
        let key: AccountKey =
            key.parse().map_err(|error: ParseError| Error::setup(error.to_string()))?;
        files::create_dir(data)?;
        let (_lock, file) = (data_dir::lock(data)?, data.join(ACCOUNT_FILE));
        if data_dir::read_identity(data)?.is_some() {
            let problem =
                "its server has started, and a server's ledger is fixed; use a new folder";
            return Err(files::invalid(data, problem).into());
        }
        route::remember(data, settings)?;
        let (_, dialer) = route::dialer(data, settings)?;
        let mut planned = files::load::<Account>(&file)?.filter(|earlier| earlier.key == key);
        let mut tries = 1..MAX_TRIES;
        loop {
            let account = match planned.take() {
                Some(account) => account,
                None => Account::plan(url, key.clone(), dialer.clone()).await?,
            };
            files::save(&file, &account)?;
            let ledger = Evm::writer(url, account, settings.max_fee_gwei, dialer.clone())?;
            let mut outcome = ledger.deploy().await;
            while matches!(outcome, Err(LedgerError::NotMined(_))) && tries.next().is_some() {
                outcome = ledger.deploy().await;
            }
            match outcome {
                // The plan is out of date: its nonce went to something else, or it was for another chain.
                Err(LedgerError::NoContract | LedgerError::WrongChain { .. })
                    if tries.next().is_some() => {}
                outcome => break outcome?,
            }
        }
        Ok(files::ensure_line(&data.join(data_dir::LEDGER_URL_FILE), url.trim())?)
    }

    /// The ledger that has been deployed for the folder, if any.
    pub fn pinned(data: &Path) -> Result<Option<LedgerIdentity>, Error> {
        let account: Option<Account> = files::load(&data.join(ACCOUNT_FILE))?;
        Ok(account.map(|account| account.ledger().map(LedgerIdentity::Evm)).transpose()?)
    }

    pub fn open(
        data: &Path,
        url: &str,
        pinned: LedgerIdentity,
        settings: &Settings,
        dialer: Arc<dyn Dialer>,
    ) -> Result<Arc<dyn Ledger>, Error> {
        let file = data.join(ACCOUNT_FILE);
        let is_pinned = |account: &Account| account.ledger().map(LedgerIdentity::Evm) == Ok(pinned);
        let lost = || {
            files::invalid(&file, "it is missing, or another server's; restore it from a backup")
        };
        let account = files::load(&file)?.filter(is_pinned).ok_or_else(lost)?;
        Ok(Arc::new(Evm::writer(url, account, settings.max_fee_gwei, dialer)?))
    }
}

#[cfg(not(feature = "evm"))]
mod without_evm {
    use std::path::Path;
    use std::sync::Arc;

    use ghostor_io::Dialer;
    use ghostor_ledger::{Ledger, LedgerError};
    use ghostor_proto::LedgerIdentity;

    use crate::config::Settings;
    use crate::error::Error;

    pub fn pinned(data: &Path) -> Result<Option<LedgerIdentity>, Error> {
        if data.join(crate::config::data_dir::ACCOUNT_FILE).exists() {
            Err(LedgerError::NotBuiltIn.into())
        } else {
            Ok(None)
        }
    }

    pub fn open(
        _: &Path,
        _: &str,
        _: LedgerIdentity,
        _: &Settings,
        _: Arc<dyn Dialer>,
    ) -> Result<Arc<dyn Ledger>, Error> {
        Err(LedgerError::NotBuiltIn.into())
    }
}
