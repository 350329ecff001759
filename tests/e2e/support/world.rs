//! Three users and one shared object on a rig, set up quickly enough to do it 20,000 times.

use std::path::PathBuf;
use std::sync::Arc;

use ghostor_proto::token::Token;
use ghostor_proto::{Access, ObjectId};
use ghostor_sdk::User;
use ghostor_verifier::Verifier;
use tokio::sync::OnceCell;

use super::files_under;
use super::hand::Hand;
use super::rig::{Rig, easy_settings};

pub const ALICE: usize = 0;
pub const BOB: usize = 1;
pub const CAROL: usize = 2;
pub const CHART: &str = "chart";

/// Each home's files, and tokens for hand-made requests. Tokens are slow to make, and all rigs are
/// the same server with nothing spent yet.
type Template = (Vec<Vec<(PathBuf, Vec<u8>)>>, Vec<Token>);

static TEMPLATE: OnceCell<Template> = OnceCell::const_new();

async fn make_template() -> Template {
    let (rig, mut homes) = (Rig::start().await, Vec::new());
    for client in [ALICE, BOB, CAROL] {
        rig.user(client).await.fetch_tokens(1).await.unwrap();
        let read =
            |file: PathBuf| (file.file_name().unwrap().into(), std::fs::read(&file).unwrap());
        homes.push(files_under(&rig.home(client)).into_iter().map(read).collect());
    }
    let mut hand = rig.hand().await;
    hand.token().await;
    (homes, hand.wallet)
}

/// Alice owns the chart, Bob may write it, and Carol may read it.
pub struct World {
    pub rig: Arc<Rig>,
    pub users: Vec<User>,
    pub chart: ObjectId,
    /// In epochs, for verifiers that follow the lists.
    pub season: u64,
}

impl World {
    pub async fn new(over_sockets: bool) -> Self {
        let (homes, _) = TEMPLATE.get_or_init(make_template).await;
        let (rig, mut users) = (Rig::with(easy_settings(), over_sockets).await, Vec::new());
        for (client, files) in homes.iter().enumerate() {
            std::fs::create_dir(rig.home(client)).unwrap();
            files.iter().for_each(|(name, bytes)| {
                std::fs::write(rig.home(client).join(name), bytes).unwrap()
            });
            users.push(User::open_with(rig.home(client), rig.options(client).await).await.unwrap());
        }
        let chart = users[ALICE].put(CHART, "first").await.unwrap().stamp().object;
        let world = Self { rig, users, chart, season: 8 };
        world.share().await;
        world
    }

    pub async fn share(&self) {
        for (member, access) in [(BOB, Access::Write), (CAROL, Access::Read)] {
            let link =
                self.users[ALICE].share(CHART, &self.users[member].id(), access).await.unwrap();
            self.users[member].add(CHART, &link).await.unwrap();
        }
    }

    pub async fn following_lists(&self, client: usize) -> Verifier {
        self.rig.verifier(client).await.short_seasons(self.season)
    }

    pub async fn hand(&self) -> Hand {
        let mut hand = self.rig.hand().await;
        hand.wallet = TEMPLATE.get().unwrap().1.clone();
        hand
    }
}
