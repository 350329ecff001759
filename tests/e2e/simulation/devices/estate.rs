//! Two servers, two devices with one phrase, and homes from which a run looks at the truth.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use ghostor_io::{DialError, Dialer, Duplex, Label};
use ghostor_proto::Endpoint;
use ghostor_sdk::{Address, Error, InitOptions, Link, Options, User, UserId};
use ghostor_server::internal::Identity;
use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::record::{Key, Seen};
use crate::support::files_under;
use crate::support::hand::seed_of;
use crate::support::rig::{Rig, easy_settings, identity, scratch_folder};

/// One is the other's folder in an export.
pub const NAMES: [&str; 2] = ["a", "a/b"];

static SECOND_SERVER: LazyLock<Arc<Identity>> = LazyLock::new(|| {
    let first = identity().public.descriptor().clone();
    Identity::generate(first.ledger, first.token_bytes).unwrap().into()
});
/// The homes' files, with tokens, which are slow to make.
static TEMPLATE: OnceCell<Vec<(PathBuf, Vec<u8>)>> = OnceCell::const_new();

pub struct Estate {
    pub rigs: [Arc<Rig>; 2],
    pub folder: TempDir,
    dialer: Arc<dyn Dialer>,
}

/// The owner and a member on each server.
pub struct Witnesses {
    owner: [User; 2],
    bob: [User; 2],
}

struct ByPort([Arc<dyn Dialer>; 2]);

#[async_trait]
impl Dialer for ByPort {
    async fn dial(&self, to: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        self.0[usize::from(to.loopback().unwrap().port() - 1)].dial(to, label).await
    }
}

impl Estate {
    pub async fn new() -> (Self, Witnesses) {
        let (files, estate) = (TEMPLATE.get_or_init(make_template).await, Self::bare().await);
        for (path, bytes) in files {
            let path = estate.path(path);
            ghostor_io::files::create_dir(path.parent().unwrap()).unwrap();
            std::fs::write(path, bytes).unwrap();
        }
        let open = async |name: &str| estate.open(&estate.path(name), true).await;
        let owner = [open("owner-0").await, open("owner-1").await];
        let bob = [open("bob-0").await, open("bob-1").await];
        (estate, Witnesses { owner, bob })
    }

    async fn bare() -> Self {
        let start = |identity| Rig::of(identity, easy_settings(), false);
        let rigs = [start(identity()).await, start(SECOND_SERVER.clone()).await];
        let dialer = Arc::new(ByPort([rigs[0].dialer(0).await, rigs[1].dialer(0).await]));
        Self { rigs, folder: scratch_folder(), dialer }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn address(&self, server: usize) -> Address {
        let endpoint = format!("127.0.0.1:{}", server + 1).parse().unwrap();
        Address { endpoint, ..self.rigs[server].address() }
    }

    pub fn server_of(&self, user: &User) -> usize {
        usize::from(*user.server() == self.address(1))
    }

    pub fn options(&self, is_patient: bool) -> Options {
        let options = Options::default().dialer(self.dialer.clone());
        if is_patient { options } else { options.patience(Duration::ZERO) }
    }

    pub async fn open(&self, home: &Path, is_patient: bool) -> User {
        User::open_with(home, self.options(is_patient)).await.unwrap()
    }

    async fn init(&self, home: &str, server: usize, like: Option<&User>) -> User {
        let fresh = InitOptions::default().options(self.options(true));
        let options = like.map_or(fresh.clone(), |user| fresh.recover(&user.phrase()));
        User::init_with(self.path(home), &self.address(server), options).await.unwrap()
    }
}

async fn make_template() -> Vec<(PathBuf, Vec<u8>)> {
    let estate = Estate::bare().await;
    {
        let (owner, bob) =
            (estate.init("owner-0", 0, None).await, estate.init("bob-0", 0, None).await);
        estate.init("owner-1", 1, Some(&owner)).await;
        for member in [&estate.init("bob-1", 1, Some(&bob)).await, &bob] {
            for name in NAMES {
                let address = member.server().clone();
                let object =
                    seed_of(&owner).owner_keys(address.server, &name.parse().unwrap()).object();
                member.add(name, &Link { address, object }).await.unwrap();
            }
        }
        for device in ["device-0", "device-1"] {
            let next = format!("{device}/migrating/{}", estate.address(1).server);
            for (home, server) in [(device, 0), (&next, 1)] {
                estate.init(home, server, Some(&owner)).await.fetch_tokens(1).await.unwrap();
            }
        }
    }
    let read = |file: PathBuf| {
        (file.strip_prefix(estate.folder.path()).unwrap().into(), std::fs::read(&file).unwrap())
    };
    files_under(estate.folder.path()).into_iter().map(read).collect()
}

impl Witnesses {
    pub fn bob(&self) -> UserId {
        self.bob[0].id()
    }

    pub fn phrase(&self) -> String {
        self.owner[0].phrase().to_string()
    }

    pub async fn look_at(&self, (server, name): Key) -> Seen {
        let content = match self.owner[server].get(name).await {
            Ok(object) => Some(number_in(&object.bytes)),
            Err(Error::NotFound(_)) => None,
            Err(other) => panic!("{other}"),
        };
        let bob_reads = content.is_some()
            && match self.bob[server].get(name).await {
                Ok(object) => Some(number_in(&object.bytes)) == content,
                Err(Error::NoAccess(_)) => false,
                Err(other) => panic!("{other}"),
            };
        Seen { content, bob_reads }
    }
}

pub fn number_in(content: &[u8]) -> u32 {
    std::str::from_utf8(content).unwrap().parse().unwrap()
}

/// What a device must carry along: the names that it has used, and where it has revoked Bob.
#[derive(Clone, Default)]
pub struct Duties {
    pub names: BTreeSet<&'static str>,
    /// With the number of shares of that name that had been tried by then.
    pub revocations: BTreeSet<(&'static str, u32)>,
}
