//! A lying server: the real one, its real key, and an enum of lies. No release contains it.

mod catalog;
mod false_epochs;
mod forge;
mod lists;
mod tell;

use ghostor_verifier::{Report, Verdict};

pub use catalog::{Due, Lie};
pub use false_epochs::FalseEpochs;
pub use forge::{Forge, show};
pub use tell::tell;

use crate::support::process::confirm_proof;
use crate::support::world::World;

const PAST_THE_DEADLINE: i64 = 25 * 3600;

/// Ends the epoch, if this server ends epochs, and returns the victim's report: from after the
/// deadline, if that is when the lie must show.
pub async fn reckoning(lie: Lie, world: &World, follows_lists: bool) -> Report {
    let (victim, due) = lie.due();
    let close = async || {
        if lie != Lie::EndlessEpoch {
            world.rig.close_epoch().await;
        }
    };
    let verifier = match follows_lists {
        true => world.following_lists(victim).await,
        false => world.rig.verifier(victim).await,
    };
    close().await;
    let report = verifier.verify().await.unwrap();
    if due != Due::Overdue || report.verdict != Verdict::Pending {
        return report;
    }
    // A ledger that has stood still is an alarm by itself, and would hide a lie that went unseen.
    close().await;
    verifier.clock_offset(PAST_THE_DEADLINE).verify().await.unwrap()
}

async fn is_caught(lie: Lie) {
    let world = World::new(true).await;
    let (victim, due) = lie.due();
    tell(lie, &world).await;
    if due == Due::Overdue {
        assert_eq!(world.rig.verify(victim).await.verdict, Verdict::Pending);
    }
    let report = reckoning(lie, &world, lie.aims_at_lists()).await;
    let has_cause = |cause| report.alarms.iter().any(|alarm| alarm.cause == cause);
    match due {
        Due::Proof(offence) => {
            assert_eq!(report.verdict, Verdict::Misbehaved, "{report:#?}");
            let proof = report.alarms.iter().find_map(|alarm| alarm.proof.as_ref()).unwrap();
            assert_eq!(confirm_proof(proof, report.server), offence);
            assert!(proof.metadata().unwrap().len() < 2048);
        }
        Due::Alarm(cause) => {
            assert!(report.verdict == Verdict::Unverifiable && has_cause(cause), "{report:#?}")
        }
        Due::Overdue => {
            let is_about_an_object = report.alarms.iter().any(|alarm| alarm.object.is_some());
            assert!(
                report.verdict == Verdict::Unverifiable
                    && has_cause("overdue")
                    && is_about_an_object,
                "{report:#?}"
            );
        }
    }
}
