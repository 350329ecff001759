//! A malicious client who wants an honest server to look guilty. She has Bob's keys to the chart,
//! and owns an object that the others watch.

use ghostor_proto::crypto::{Secret, SigningKey};
use ghostor_proto::wire::*;
use ghostor_proto::*;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::Weather;
use crate::support::hand::{Draft, Hand, seal, seed_of};
use crate::support::world::{BOB, World};

pub const MALLORYS: &str = "mallory's";

pub struct Mallory {
    hand: Hand,
    random: SmallRng,
    seed: Seed,
    owner: OwnerKeys,
    acl: Acl,
    /// All that she has ever made or seen, to use again out of place.
    drafts: Vec<Draft>,
    heads: Vec<Head>,
    headers: Vec<crypto::Signed<Header>>,
}

impl Mallory {
    pub async fn arrive(world: &World, random: SmallRng) -> Self {
        let (hand, seed) = (world.hand().await, seed_of(&world.users[BOB]));
        let owner = hand.owner(&seed, "under the counter");
        let link = Link { address: world.rig.address(), object: owner.object() };
        for user in &world.users {
            user.add(MALLORYS, &link).await.unwrap();
        }
        let acl = world.users.iter().map(|user| (user.id(), Access::Write)).collect();
        Self { hand, random, seed, owner, acl, drafts: vec![], heads: vec![], headers: vec![] }
    }

    pub async fn act(mut self, chart: ObjectId, weather: &Weather, steps: u32) {
        for _ in 0..steps {
            let object = if self.random.random() { chart } else { self.owner.object() };
            self.step(object).await;
            weather.count("malicious requests");
        }
    }

    async fn step(&mut self, object: ObjectId) {
        let Ok(view) = self.hand.call(&Open { object }, &[]).await else { return };
        let (draft, key) = self.draft(&view);
        let epoch = view.statement.claim().epoch;
        let some_header =
            self.headers.choose(&mut self.random).map(|header| header.claim().summary().id);
        let draft = match self.random.random_range(0..12) {
            0 => draft.resigned(&key, |request| request.epoch = epoch.next()),
            1 => draft.resigned(&key, |request| request.epoch = Epoch(epoch.0 - 1)),
            2 => draft.resigned(&key, |request| request.header = some_header),
            3 => draft.resigned(&SigningKey::generate(), |_| ()),
            4..7 => self.drafts.choose(&mut self.random).cloned().unwrap_or(draft),
            _ => draft,
        };
        if let Ok(SubmitReply::Entered { receipt, .. }) = self.hand.submit(&draft).await {
            self.heads.push(receipt.claim().head());
        }
        self.drafts.push(draft);
    }

    /// A request that is well formed, and the key that it needs.
    fn draft(&mut self, view: &OpenReply) -> (Draft, SigningKey) {
        let (psk, current) = (self.owner.signing.clone(), view.statement.claim().header);
        let is_hers = view.statement.claim().object == self.owner.object();
        let keys = self.hand.unlock(view, &self.seed);
        let (read, write) =
            keys.clone().map_or((psk.clone(), None), |keys| (keys.read, keys.write));
        let write = write.unwrap_or(read.clone());
        match (self.random.random_range(0..if is_hers { 9 } else { 6 }), &view.manifest) {
            (_, None) if is_hers => {
                let (mut create, _) = Draft::create(view, &self.owner, &self.acl, b"bait");
                create.submit.tokens.push(self.hand.wallet[0].clone());
                self.headers.extend(create.submit.header.clone());
                (create, psk)
            }
            (0, _) => (Draft::new(view, &read, Operation::Get), read),
            (1..3, _) => (Draft::new(view, &write, Operation::Prepare), write),
            (6..8, Some(_)) => {
                // A new header, or one that she has made before: installed, replaced or never used.
                self.headers.push(Header::seal(&self.owner, current, &self.acl).unwrap().0);
                let header = self.headers.iter().rev().take(2).cloned().collect::<Vec<_>>();
                (Draft::set_acl(view, &psk, header.choose(&mut self.random).unwrap().clone()), psk)
            }
            (8, Some(installed)) => (
                Draft::new(view, &psk, Operation::Delete { removes: installed.manifest.digest() }),
                psk,
            ),
            _ => {
                let recent = &self.heads[self.heads.len().saturating_sub(2)..];
                let prepare = recent
                    .choose(&mut self.random)
                    .copied()
                    .unwrap_or(Head { seq: Seq(u64::MAX), hash: Hash::ZERO });
                let key = keys
                    .map(|keys| keys.object)
                    .filter(|_| self.random.random())
                    .unwrap_or_else(Secret::generate);
                (Draft::commit(view, &write, prepare, seal(&key, b"junk")), write)
            }
        }
    }
}
