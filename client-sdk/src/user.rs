//! A user, and what needs no call on an object. The calls are in `calls/`.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ghostor_io::{blocking, files};
use ghostor_proto::crypto::ExchangeSecret;
use ghostor_proto::{Address, Link, Name, OwnerKeys, Seed, UserId};
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::home::{self, Home, Shelf};
use crate::lookups::Lookups;
use crate::{InitOptions, Linkability, Listing, Options, Stamp, Verdict};

const VERDICT_POLL: Duration = Duration::from_millis(250);

/// One user on one server. Clones are cheap, and several processes may open the same home.
#[derive(Clone)]
pub struct User {
    pub(crate) home: Home,
    pub(crate) keys: Arc<Keys>,
    pub(crate) linkability: Linkability,
    /// Whether names stand for objects or for folders. An application only ever holds the first.
    pub(crate) shelf: Shelf,
    pub(crate) lookups: Arc<Lookups>,
}

pub(crate) struct Keys {
    pub seed: Seed,
    pub exchange: ExchangeSecret,
}

impl User {
    /// Makes a new user in the folder `home`, and pins the server at `address`.
    pub async fn init(home: impl AsRef<Path>, address: &Address) -> Result<Self> {
        Self::init_with(home, address, InitOptions::default()).await
    }

    /// Like [`User::init`], to recover a user or to choose a proxy or a ledger. A recovered user has
    /// the names in the [catalog](User::sync_catalog).
    pub async fn init_with(
        home: impl AsRef<Path>,
        address: &Address,
        options: InitOptions,
    ) -> Result<Self> {
        let seed = match &options.phrase {
            Some(phrase) => Seed::from_phrase(phrase)?,
            None => Seed::generate(),
        };
        let user = Self::of(home::create(home.as_ref(), address, seed, &options).await?).await?;
        if options.phrase.is_some() {
            user.recover_names().await;
        }
        Ok(user)
    }

    /// Opens the user in the folder `home`. Nothing is sent.
    pub async fn open(home: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(home, Options::default()).await
    }

    /// Like [`User::open`], with options.
    pub async fn open_with(home: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::of(Home::open(home.as_ref(), options).await?).await
    }

    async fn of(home: Home) -> Result<Self> {
        let key_file = home.folder().join(home::KEY_FILE);
        let seed: Option<Seed> = blocking(move || files::load(&key_file)).await?;
        let seed = seed.ok_or_else(|| Error::NotInitialized(home.folder().into()))?;
        let keys = Arc::new(Keys { exchange: seed.exchange_secret(), seed });
        let (linkability, shelf, lookups) = Default::default();
        Ok(Self { home, keys, linkability, shelf, lookups })
    }

    pub(crate) fn on(&self, shelf: Shelf) -> Self {
        Self { shelf, ..self.clone() }
    }

    pub(crate) fn owner_keys(&self, name: &Name) -> OwnerKeys {
        let (seed, server) = (&self.keys.seed, self.server().server);
        match self.shelf {
            Shelf::Objects => seed.owner_keys(server, name),
            Shelf::Folders => seed.folder_keys(server, name),
        }
    }

    /// The same user, with calls that the server can link as far as `linkability` says.
    ///
    /// ```no_run
    /// # async fn example(alice: ghostor_sdk::User) -> Result<(), ghostor_sdk::Error> {
    /// let syncing = alice.with_linkability(ghostor_sdk::Linkability::Pseudonym("photos".into()));
    /// syncing.get("photos/1").await?;
    /// syncing.get("photos/2").await?; // On the same circuit, and so much sooner.
    /// alice.get("chart").await?; // On a circuit of its own.
    /// # Ok(()) }
    /// ```
    pub fn with_linkability(&self, linkability: Linkability) -> Self {
        Self { linkability, ..self.clone() }
    }

    /// The id that others share objects to.
    pub fn id(&self) -> UserId {
        self.keys.seed.user_id()
    }

    /// The 24 words that restore this user. Whoever has them owns all of the user's objects.
    pub fn phrase(&self) -> Zeroizing<String> {
        self.keys.seed.phrase()
    }

    /// The home. An application may keep files of its own there, in a folder with its name.
    pub fn folder(&self) -> &Path {
        self.home.folder()
    }

    /// The server that this home is pinned to.
    pub fn server(&self) -> &Address {
        self.home.address()
    }

    /// Where this home reads the ledger. Verification is as independent as whoever runs that is.
    /// `None` if the server hosts its own, which leaves it free to show users different pasts.
    pub fn ledger_url(&self) -> Option<&str> {
        self.home.ledger_url().filter(|_| !self.home.server().descriptor().ledger.is_hosted())
    }

    /// Gives a shared object a local name, and has the verifier watch it. Nothing is sent, and the
    /// link's host is not used: calls go to this home's server, whose id the link must name.
    pub async fn add(&self, name: &str, link: &Link) -> Result<()> {
        if link.address.server != self.server().server {
            return Err(Error::OtherServer(link.address.server));
        }
        self.home.add_shared(self.shelf, name.parse()?, link.object).await
    }

    /// Drops the local name of a shared object. The object and its ACL stay as they are.
    pub async fn forget(&self, name: &str) -> Result<()> {
        self.home.forget_shared(self.shelf, name.parse()?).await
    }

    /// The names in this home that start with `prefix`, in byte order. Another device's names come
    /// with [`User::sync_catalog`], or when each is first used.
    pub async fn list(&self, prefix: &str) -> Result<Vec<Listing>> {
        self.list_page(prefix, "", usize::MAX).await
    }

    /// Like [`User::list`], for the first `most` names that come after `after`.
    pub async fn list_page(&self, prefix: &str, after: &str, most: usize) -> Result<Vec<Listing>> {
        self.home.list(self.shelf, Name::normalize(prefix), after, most).await
    }

    /// What the verifier has found so far about the result with this stamp. Nothing is sent.
    pub async fn verdict(&self, stamp: Stamp) -> Result<Verdict> {
        self.home.verdict(stamp).await
    }

    /// Waits until [`User::verdict`] is no longer pending. A verifier must be running on this home,
    /// in this process or another.
    pub async fn wait_for_verdict(&self, stamp: Stamp) -> Result<Verdict> {
        loop {
            match self.verdict(stamp).await? {
                Verdict::Pending => tokio::time::sleep(VERDICT_POLL).await,
                settled => return Ok(settled),
            }
        }
    }
}

impl fmt::Debug for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("User").field("home", &self.home.folder()).finish_non_exhaustive()
    }
}
