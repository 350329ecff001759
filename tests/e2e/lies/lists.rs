//! The lies that aim at the change lists. Each is about an object that no other traffic touches.

use ghostor_proto::changes::Tag;
use ghostor_proto::wire::{Changes, ListChanges};
use ghostor_proto::*;
use ghostor_sdk::{Error, Verdict};

use super::Lie;
use super::false_epochs::FalseEpochs;
use super::forge::{Forge, show};
use crate::assert_matches;
use crate::support::backend::Reply;
use crate::support::hand::seed_of;
use crate::support::world::{ALICE, BOB, CAROL, World};

const SCAN: &str = "scan";

pub async fn tell(lie: Lie, world: &World) {
    let (rig, [alice, bob, carol]) = (&world.rig, [ALICE, BOB, CAROL].map(|at| &world.users[at]));
    let scan = alice.put(SCAN, "old").await.unwrap().stamp().object;
    let link = alice.share(SCAN, &bob.id(), Access::Write).await.unwrap();
    alice.share(SCAN, &carol.id(), Access::Read).await.unwrap();
    bob.add(SCAN, &link).await.unwrap();
    let (forge, false_epochs) = (Forge::new(rig, scan), FalseEpochs::on(rig));
    let old = forge.last();
    let carol_watches = async || {
        carol.add(SCAN, &link).await.unwrap();
        rig.close_epoch().await;
        assert_eq!(
            world.following_lists(CAROL).await.verify().await.unwrap().verdict,
            Verdict::Verified
        );
    };
    let close_until_last_of = async |run: u64| {
        while !(forge.epoch().0 + 1).is_multiple_of(run) {
            rig.close_epoch().await;
        }
    };
    match lie {
        Lie::UnlistedWrite | Lie::UnlistedToAWatcher => {
            carol_watches().await;
            bob.put(SCAN, "new").await.unwrap();
            false_epochs.close(rig, scan, false).await;
        }
        Lie::IdleRewound => {
            bob.put(SCAN, "new").await.unwrap();
            carol_watches().await;
            forge.map_at(&old);
            false_epochs.close(rig, scan, false).await;
        }
        Lie::DeniedAtAnAnchor => {
            carol_watches().await;
            close_until_last_of(world.season).await;
            false_epochs.close(rig, scan, true).await;
        }
        Lie::DeniedToAStranger => {
            // Another device of Carol's has made it, and her home has never heard of it.
            let mut hand = world.hand().await;
            let owner = hand.owner(&seed_of(carol), "diary");
            let absent = hand.open(owner.object()).await;
            // Mallory may have spent any of these.
            hand.wallet.clear();
            hand.create(&owner, &Acl::new()).await;
            rig.close_epoch().await;
            close_until_last_of(Window::EPOCHS).await;
            false_epochs.close(rig, owner.object(), true).await;
            show(rig, absent, forge.epoch());
            assert_matches!(carol.get("diary").await, Err(Error::NotFound(_)));
            false_epochs.tell_again(rig);
            false_epochs.close(rig, owner.object(), true).await;
        }
        Lie::NewcomerShownOldHead => {
            bob.put(SCAN, "new").await.unwrap();
            rig.close_epoch().await;
            close_until_last_of(Window::EPOCHS).await;
            forge.rewind_to(&old);
            forge.map_at(&old);
            false_epochs.close(rig, scan, false).await;
            carol.add(SCAN, &link).await.unwrap();
            assert_eq!(carol.get(SCAN).await.unwrap().bytes, b"old");
        }
        _ => rig.lie(move |exchange| async move {
            let stranger = Tag::of(exchange.rig.identity.public.id(), Epoch(0), scan);
            match lie {
                Lie::ListWithheld if exchange.call::<ListChanges>().is_some() => {
                    Reply::rejecting(Rejection::NoHistory)
                }
                _ => exchange.honestly().await.edit(|Changes(pages): &mut Changes| {
                    pages.iter_mut().for_each(|page| page.tags = vec![stranger])
                }),
            }
        }),
    }
    if lie.waits_for_an_anchor() {
        for _ in 0..2 * world.season {
            rig.close_epoch().await;
        }
    }
}
