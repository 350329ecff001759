//! How each lie is told. Each episode starts from a chart that is shared as usual, and shows that
//! the lie took: that a client saw, or was promised, something untrue.

use ghostor_ledger::Ledger;
use ghostor_proto::crypto::SigningKey;
use ghostor_proto::wire::*;
use ghostor_proto::*;
use ghostor_sdk::{Error, User, Verdict};
use ghostor_server::internal::keys;

use super::Lie;
use super::forge::{Forge, answer_next, divert, entered, on_private_ledger, show, twin};
use crate::assert_matches;
use crate::support::backend::Reply;
use crate::support::hand::{Draft, Hand, seal, seed_of};
use crate::support::rig::{Exchange, Rig};
use crate::support::world::{ALICE, BOB, CAROL, CHART, World};

struct Episode<'a> {
    rig: &'a std::sync::Arc<Rig>,
    forge: Forge,
    alice: &'a User,
    bob: &'a User,
    carol: &'a User,
    /// Bob's view and keys, for requests that the SDK would not make.
    hand: Hand,
    view: OpenReply,
    keys: ObjectKeys,
    write: SigningKey,
}

pub async fn tell(lie: Lie, world: &World) {
    if lie.aims_at_lists() {
        return Box::pin(super::lists::tell(lie, world)).await;
    }
    let [alice, bob, carol] = [ALICE, BOB, CAROL].map(|client| &world.users[client]);
    alice.put(CHART, "old").await.unwrap();
    world.share().await;
    let mut hand = world.hand().await;
    let view = hand.open(world.chart).await;
    let keys = hand.unlock(&view, &seed_of(bob)).unwrap();
    let (rig, write) = (&world.rig, keys.write.clone().unwrap());
    let episode = Episode {
        rig,
        forge: Forge::new(rig, world.chart),
        alice,
        bob,
        carol,
        hand,
        view,
        keys,
        write,
    };

    use Lie::*;
    match lie {
        Fork | ForkAndRejoin | RollbackWithinEpoch | RollbackAcrossEpochs | DroppedWrite
        | DroppedRead | Reordering => {
            episode.about_the_past(lie).await;
        }
        StaleRead | FalseConflict | FalseRefusal => episode.in_an_answer(lie).await,
        ReplayedWrite | ReplayedRead | PrepareUsedTwice | InventedPrepare | RevokedKey
        | SupersededApplied => {
            episode.against_the_rules(lie).await;
        }
        OldHeader | NoSuchObject | NoSuchObjectInItsEpoch | FinalEpochNamed | FarFutureEpoch => {
            episode.in_open(lie).await
        }
        LeftOutOfMap | UntouchedRewound | MovedReceipt => episode.in_the_map(lie).await,
        TwoCheckpoints | BrokenCheckpoints | NoCheckpoint | EndlessEpoch => {
            episode.in_checkpoints(lie).await
        }
        _ => episode.in_history(lie).await,
    }
}

async fn assert_reads(user: &User, content: &str) {
    assert_eq!(user.get(CHART).await.unwrap().bytes, content.as_bytes());
}

fn is_history(exchange: &Exchange) -> bool {
    [ListHeads::PATH, ListEntries::PATH, ProveHead::PATH, ListChanges::PATH]
        .contains(&exchange.path.as_str())
}

impl Episode<'_> {
    async fn bob_writes(&self) {
        self.bob.put(CHART, "new").await.unwrap();
    }

    async fn draft_commit(&mut self, content: &str) -> Draft {
        let prepare = self.hand.prepare(&self.view, &self.write).await;
        self.commit_of(prepare, content)
    }

    fn commit_of(&self, prepare: Head, content: &str) -> Draft {
        Draft::commit(&self.view, &self.write, prepare, seal(&self.keys.object, content.as_bytes()))
    }

    /// So that the victim's evidence is pruned, and only the watch on the object can notice.
    async fn close_and_verify(&self, client: usize) {
        self.rig.close_epoch().await;
        assert_eq!(self.rig.verify(client).await.verdict, Verdict::Verified);
    }

    async fn about_the_past(mut self, lie: Lie) {
        let (rig, before) = (self.rig, self.forge.last());
        match lie {
            Lie::Fork | Lie::ForkAndRejoin => {
                divert(rig, twin(rig).await, |exchange| {
                    exchange.client == BOB && !is_history(exchange)
                });
                self.bob_writes().await;
                assert_reads(self.alice, "old").await;
                assert_reads(self.carol, "old").await;
                if lie == Lie::ForkAndRejoin {
                    rig.stop_lying();
                    assert_matches!(self.bob.get(CHART).await, Err(Error::Contradiction(_)));
                }
            }
            Lie::RollbackWithinEpoch => {
                let copy = twin(rig).await.records;
                self.bob_writes().await;
                rig.restart_on(copy).await;
            }
            Lie::RollbackAcrossEpochs => {
                self.bob_writes().await;
                self.close_and_verify(BOB).await;
                self.forge.rewind_to(&before);
                assert_reads(self.carol, "old").await;
            }
            Lie::DroppedWrite | Lie::DroppedRead => {
                let kind = if lie == Lie::DroppedWrite { "COMMIT" } else { "GET" };
                answer_next(rig, kind, async |exchange, _| {
                    twin(&exchange.rig).await.answer(&exchange).await
                });
                match lie {
                    Lie::DroppedWrite => self.bob_writes().await,
                    _ => assert_reads(self.carol, "old").await,
                }
            }
            _ => {
                let commit = self.draft_commit("new").await;
                let prepared = self.forge.last();
                self.hand.enter(&commit).await.unwrap();
                assert_reads(self.carol, "new").await;
                let read = self.forge.last().request;
                self.forge.rewind_to(&prepared);
                self.forge.append(&read, Outcome::Read, prepared.state);
                self.forge.apply(&commit.submit, &commit.attached);
            }
        }
    }

    async fn in_an_answer(self, lie: Lie) {
        let (rig, forge) = (self.rig, self.forge.clone());
        match lie {
            Lie::StaleRead => {
                let (old, state) = (twin(rig).await, forge.last().state);
                self.bob_writes().await;
                answer_next(rig, "GET", async move |exchange, get| {
                    let forged = forge.append(&get.request, Outcome::Read, state);
                    old.answer(&exchange).await.edit(|reply: &mut SubmitReply| {
                        let SubmitReply::Entered { receipt, .. } = reply else { unreachable!() };
                        *receipt = forged;
                    })
                });
                assert_reads(self.carol, "old").await;
            }
            Lie::FalseConflict => {
                answer_next(rig, "COMMIT", async move |_, commit| {
                    entered(forge.append(&commit.request, Outcome::Conflict, forge.last().state))
                });
                self.bob_writes().await;
            }
            _ => {
                answer_next(rig, "COMMIT", async move |exchange, commit| {
                    exchange.rig.backend().answer(&exchange).await;
                    let request = commit.request.claim();
                    let Request { server, object, epoch, .. } = *request;
                    Reply::of(&SubmitReply::Refused(forge.sign(Refusal {
                        server,
                        object,
                        epoch,
                        request: request.digest(),
                    })))
                });
                self.bob_writes().await;
            }
        }
    }

    async fn against_the_rules(mut self, lie: Lie) {
        let mut illicit = self.draft_commit("illicit").await;
        match lie {
            Lie::ReplayedRead => {
                assert_reads(self.carol, "old").await;
                let read = self.forge.last();
                self.bob_writes().await;
                self.forge.append(&read.request, Outcome::Read, self.forge.last().state);
                return;
            }
            Lie::RevokedKey => {
                self.alice.revoke(CHART, &self.bob.id()).await.unwrap();
                let (now, state) =
                    (self.hand.open(self.forge.last().object()).await, self.forge.last().state);
                let prepare = Draft::new(&now, &self.write, Operation::Prepare).submit.request;
                let prepare = self.forge.append(&prepare, Outcome::Prepared, state).claim().head();
                let commit =
                    Draft::commit(&now, &self.write, prepare, seal(&self.keys.object, b"illicit"));
                self.forge.apply(&commit.submit, &commit.attached);
                return assert_matches!(self.carol.get(CHART).await, Err(Error::BadReply(_)));
            }
            Lie::ReplayedWrite => {
                self.hand.enter(&illicit).await.unwrap();
                self.bob_writes().await;
            }
            Lie::PrepareUsedTwice => {
                let prepare = illicit.submit.request.claim().operation.prepare().unwrap();
                self.hand.enter(&self.commit_of(prepare, "licit")).await.unwrap();
                assert_reads(self.alice, "licit").await;
            }
            Lie::InventedPrepare => {
                illicit = self
                    .commit_of(Head { hash: Hash::ZERO, ..self.forge.last().head() }, "illicit");
                assert_reads(self.alice, "old").await;
            }
            _ => self.bob_writes().await,
        }
        self.forge.apply(&illicit.submit, &illicit.attached);
        assert_reads(self.carol, "illicit").await;
    }

    async fn in_open(mut self, lie: Lie) {
        let (rig, alice, carol) = (self.rig, self.alice, self.carol);
        let object = self.hand.owner(&seed_of(alice), "scan").object();
        let absent = self.hand.open(object).await;
        alice.put("scan", "x").await.unwrap();
        let unshared = self.hand.open(object).await;
        carol
            .add("scan", &alice.share("scan", &carol.id(), Access::Read).await.unwrap())
            .await
            .unwrap();
        let then = self.forge.epoch();
        if lie != Lie::NoSuchObjectInItsEpoch {
            rig.close_epoch().await;
        }
        match lie {
            Lie::OldHeader => {
                show(rig, unshared, then.next());
                assert_matches!(carol.get("scan").await, Err(Error::NoAccess(_)));
            }
            Lie::NoSuchObject => {
                show(rig, absent, then.next());
                assert_matches!(carol.get("scan").await, Err(Error::NotFound(_)));
            }
            Lie::FarFutureEpoch => {
                show(
                    rig,
                    self.hand.open(self.hand.owner(&seed_of(carol), "absent").object()).await,
                    Epoch(u64::MAX),
                );
                assert_matches!(carol.get("absent").await, Err(Error::NotFound(_)));
            }
            _ => {
                show(rig, absent, then);
                let victim = if lie == Lie::FinalEpochNamed { carol } else { alice };
                assert_matches!(victim.get("scan").await, Err(Error::Contradiction(_)));
            }
        }
        rig.stop_lying();
    }

    async fn in_the_map(self, lie: Lie) {
        let (rig, forge, before) = (self.rig, &self.forge, self.forge.last());
        match lie {
            Lie::LeftOutOfMap => {
                let object = self.alice.put("scan", "x").await.unwrap().stamp().object;
                let touched = keys::touched(rig.identity.public.id(), forge.epoch(), object);
                forge.records.remove(touched);
            }
            Lie::UntouchedRewound => {
                self.bob_writes().await;
                self.close_and_verify(CAROL).await;
                forge.map_at(&before);
            }
            _ => {
                assert_reads(self.carol, "old").await;
                let read = forge.last();
                forge.rewind_to(&before);
                forge.map_at(&before);
                rig.close_epoch().await;
                forge.append(&read.request, read.outcome, read.state);
            }
        }
        rig.close_epoch().await;
    }

    async fn in_checkpoints(self, lie: Lie) {
        let (rig, records) = (self.rig, self.forge.records.clone());
        match lie {
            Lie::TwoCheckpoints => {
                let twin = twin(rig).await;
                divert(rig, twin.clone(), |exchange| exchange.client == BOB);
                self.bob_writes().await;
                twin.server.epochs.close_epoch().await.unwrap();
                rig.close_epoch().await;
            }
            Lie::BrokenCheckpoints => {
                // A crash may have left a checkpoint unpublished, and the ledger takes them in order.
                rig.close_epoch().await;
                let epoch = on_private_ledger(rig, records.clone())
                    .await
                    .server
                    .epochs
                    .close_epoch()
                    .await
                    .unwrap();
                let mut sealed = records.row(&keys::sealed(epoch)).unwrap();
                let previous = Hash([1; 32]);
                sealed.checkpoint =
                    self.forge.sign(Checkpoint { previous, ..sealed.checkpoint.claim().clone() });
                rig.ledger.publish(&rig.identity.public, &sealed.checkpoint).await.unwrap();
                records.set(keys::sealed(epoch), &sealed);
                rig.restart_on(records).await;
            }
            Lie::NoCheckpoint => {
                rig.install(on_private_ledger(rig, records).await);
                self.bob_writes().await;
            }
            // Whoever runs the episode closes no more epochs.
            _ => self.bob_writes().await,
        }
    }

    async fn in_history(self, lie: Lie) {
        self.bob_writes().await;
        let write = self.forge.last().seq;
        self.rig.lie(move |exchange| async move {
            let edit = |Entries(page): &mut Entries| match lie {
                Lie::HistoryCutShort => page.retain(|receipt| receipt.claim().seq < write),
                _ => {
                    for receipt in page.iter_mut().filter(|receipt| receipt.claim().seq == write) {
                        let entry = Entry { outcome: Outcome::Conflict, ..receipt.claim().clone() };
                        *receipt = SigningKey::generate().sign(entry);
                    }
                }
            };
            match lie {
                Lie::HistoryWithheld if is_history(&exchange) => {
                    Reply::rejecting(Rejection::NoHistory)
                }
                Lie::HistoryPutOff if is_history(&exchange) => Reply::rejecting(Rejection::Busy),
                _ => exchange.honestly().await.edit(edit),
            }
        });
    }
}
