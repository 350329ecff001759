//! Several processes as one server.

use futures_util::future::join_all;
use ghostor_proto::wire::{Open, Reserve, SubmitReply};
use ghostor_proto::{Acl, Operation, Outcome, Rejection, Seed, WorkProblem};
use rustix::process::Signal;

use super::fleet::{Fleet, on_stores};
use crate::assert_matches;
use crate::support::hand::{Draft, Hand, seal, solve};
use crate::support::process::Cluster;
use crate::support::stores::{new_prefix, new_records, psql};
use crate::support::{eventually, noise};

async fn hands(fleet: &Fleet) -> [Hand; 3] {
    [fleet.hand(0).await, fleet.hand(1).await, fleet.hand(2).await]
}

#[tokio::test]
#[ignore = "needs PostgreSQL and Ceph"]
async fn each_step_of_a_call_can_go_to_another_process_and_none_answers_from_its_cache() {
    let fleet = Fleet::start("");
    let mut hands = hands(&fleet).await;
    let owner = hands[0].owner(&Seed::generate(), "chart");
    let (keys, _) = hands[0].create(&owner, &Acl::default()).await;
    let writer = keys.write.as_ref().unwrap();
    for round in 0..6 {
        hands.rotate_left(1);
        let [first, second, third] = &mut hands;
        let view = first.open(owner.object()).await;
        let prepare = second.prepare(&view, writer).await;
        let commit =
            Draft::commit(&view, writer, prepare, seal(&keys.object, &noise(round * 40_000)));
        let entry = third.enter(&commit).await.unwrap();
        assert_eq!((entry.outcome, entry.seq.0), (Outcome::Applied, prepare.seq.0 + 1));
        for hand in &mut hands {
            assert_eq!(hand.open(owner.object()).await.version, Some(entry.state.version));
            assert_eq!(hand.enter(&commit).await.unwrap(), entry);
        }
    }

    let late = Draft::new(&hands[0].open(owner.object()).await, writer, Operation::Prepare);
    let closed = fleet.close_epoch(2);
    for hand in &mut hands {
        assert_matches!(hand.submit(&late).await, Ok(SubmitReply::Refused(_)));
        assert_eq!(hand.open(owner.object()).await.statement.claim().epoch.0, closed + 1);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and Ceph"]
async fn a_token_and_a_proof_of_work_are_good_on_one_process_only() {
    let fleet = Fleet::start("");
    let mut hands = hands(&fleet).await;
    let any = |hand: &Hand| hand.owner(&Seed::generate(), "any").object();
    for _ in 0..16 {
        let token = hands[0].token().await;
        let spend = async |hand: &mut Hand| hand.call(&hand.spending(&token), &[]).await;
        let answers = join_all(hands.iter_mut().map(spend)).await;
        let refusals: Vec<_> = answers.into_iter().filter_map(Result::err).collect();
        assert_matches!(
            &refusals[..],
            [Rejection::TokenSpent { .. }, Rejection::TokenSpent { .. }]
        );
    }

    let owner = hands[0].owner(&Seed::generate(), "chart");
    let (_, view) = hands[0].create(&owner, &Acl::default()).await;
    let submit = Draft::new(&view, &owner.signing, Operation::Prepare).submit;
    let (open, reserve) =
        (Open { object: any(&hands[0]) }, Reserve { object: any(&hands[0]), tokens: vec![] });
    macro_rules! uses_up_its_work {
        ($call:expr) => {
            let work = solve(&view.challenge, $call);
            let answers =
                join_all(hands.iter_mut().map(|hand| hand.send($call, Some(work.clone()), &[])))
                    .await;
            let is_reused = |answer: &&_| {
                matches!(answer, Err(Rejection::Work { problem: WorkProblem::Reused, .. }))
            };
            assert_eq!(answers.iter().filter(is_reused).count(), 2);
        };
    }
    uses_up_its_work!(&submit);
    uses_up_its_work!(&open);
    uses_up_its_work!(&reserve);
}

#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn another_process_takes_over_from_a_keeper_that_is_frozen_or_dead() {
    let mut fleet = Fleet::start("epoch = '200ms'");
    let frozen = fleet.keeper_among(&[0, 1, 2]);
    let others = [(frozen + 1) % 3, (frozen + 2) % 3];
    let alice = fleet.person("alice", frozen);
    alice.put("chart", "before");
    fleet.signal(frozen, Signal::STOP);
    let heir = fleet.keeper_among(&others);
    let sealed = fleet.metric(heir, "sealed_epoch");
    eventually(|| fleet.metric(heir, "sealed_epoch") > sealed + 2);

    fleet.signal(frozen, Signal::CONT);
    alice.put("chart", "after");
    eventually(|| fleet.log(frozen).contains("no longer the keeper"));
    others.iter().for_each(|other| fleet.processes[*other] = None);
    alice.put("chart", "alone");
    alice.ok(&["verify", "--wait"]);
    fleet.admin(frozen, "scrub", &[]).exits(0);
}

/// A trigger holds the keeper inside its work on an epoch, so that is where it freezes.
#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn a_keeper_that_wakes_up_in_the_middle_of_a_checkpoint_stores_none() {
    let records = new_records();
    let fleet = Fleet::on(&records, "");
    let keeper = fleet.keeper_among(&[0, 1, 2]);
    let others = [(keeper + 1) % 3, (keeper + 2) % 3];
    let alice = fleet.person("alice", others[0]);
    alice.put("chart", "1");
    psql(&records, SLOW_MAP);
    std::thread::scope(|scope| {
        let closing = scope.spawn(|| fleet.close_epoch(keeper));
        eventually(|| psql(&records, "SELECT is_called FROM mapping") == "t");
        fleet.signal(keeper, Signal::STOP);
        psql(&records, "SELECT nextval('go_on')");
        let heir = fleet.keeper_among(&others);
        alice.put("chart", "2");
        assert_eq!(fleet.close_epoch(heir), 2);
        fleet.signal(keeper, Signal::CONT);
        assert_eq!(closing.join().unwrap(), 1);
    });
    assert_eq!(fleet.close_epoch(keeper), 3);
    alice.ok(&["verify"]);
    fleet.admin(keeper, "scrub", &[]).exits(0);
}

/// Holds up the writing of map nodes until `go_on` is drawn from.
const SLOW_MAP: &str = "CREATE SEQUENCE mapping; CREATE SEQUENCE go_on;
    CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        PERFORM nextval('mapping');
        WHILE NOT (SELECT is_called FROM go_on) LOOP PERFORM pg_sleep(0.01); END LOOP;
        RETURN NEW;
    END $$;
    CREATE TRIGGER hold BEFORE INSERT ON ghostor_rows FOR EACH ROW
        WHEN (get_byte(NEW.key, 0) = ascii('n')) EXECUTE FUNCTION hold()";

#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn a_hosted_ledger_is_the_same_on_every_process() {
    let fleet =
        Fleet::of(Cluster::at("127.0.0.1:0", None, &on_stores(&new_records(), &new_prefix())));
    for process in 0..3 {
        let person = fleet.person(&format!("user-{process}"), process);
        person.put("chart", "x");
        let closed = fleet.close_epoch((process + 1) % 3);
        assert_eq!(person.json(&["verify"])["final_epoch"], closed);
    }
}

#[test]
#[ignore = "needs PostgreSQL and Ceph"]
fn a_small_write_takes_three_round_trips_and_a_read_two() {
    // Beats are round trips too, so there are none.
    let settings = on_stores(&new_records(), &new_prefix()).replace("'1s'", "'1h'");
    let fleet = Fleet::of(Cluster::with_settings(&settings));
    let (keeper, writer) = (0, fleet.person("alice", 1));
    assert_eq!(fleet.metric(keeper, "keeper"), 1);
    writer.put("chart", "0");
    let round_trips = |call: &dyn Fn()| {
        let before = fleet.metric(1, "database_round_trips_total");
        call();
        fleet.metric(1, "database_round_trips_total") - before
    };
    let of_asking = round_trips(&|| ());
    assert_eq!(round_trips(&|| writer.put("chart", "1")) - of_asking, 3);
    assert_eq!(round_trips(&|| drop(writer.ok(&["get", "chart"]))) - of_asking, 2);
}
