//! No proof can be built from what honest servers say, however it is mixed.

use std::sync::Arc;

use ghostor_proto::token::TokenKey;
use ghostor_proto::wire::*;
use ghostor_proto::*;
use ghostor_server::internal::Identity;
use ghostor_verifier::internal::{Proof, Statement};
use ghostor_verifier::{ProofError, check_proof};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::simulation::honest_run;
use crate::support::hand::{Draft, Hand, seed_of};
use crate::support::process::{Ran, ghostor};
use crate::support::rig::{Rig, easy_settings, identity};
use crate::support::world::ALICE;

/// All that the server will say about `objects`, in every window.
async fn history(hand: &mut Hand, objects: &[ObjectId]) -> Vec<Statement> {
    let mut said = Vec::new();
    for (&object, epoch) in
        objects.iter().flat_map(|object| [(object, 0), (object, Window::EPOCHS)])
    {
        let window = Window::containing(Epoch(epoch));
        let Ok(Heads(heads)) = hand.call(&ListHeads { object, window }, &[]).await else {
            continue;
        };
        for head in heads {
            said.extend([
                Statement::Checkpoint(head.checkpoint.clone()),
                Statement::Mapped(object, head),
            ]);
        }
        let entries =
            hand.call(&ListEntries { object, window, from: Seq::FIRST }, &[]).await.unwrap();
        said.extend(entries.0.into_iter().map(Statement::Receipt));
    }
    said
}

/// A second honest server, as near to the first as can be: the same signing key, the same object
/// id, and another history.
async fn sibling(owner_key: &crypto::SigningKey) -> (Descriptor, Vec<Statement>) {
    let first = identity();
    let public = ServerIdentity::new(Descriptor {
        token_bytes: 1 << 30,
        ..first.public.descriptor().clone()
    });
    let (signing, issuer, token_key) =
        (first.signing.clone(), first.issuer.clone(), TokenKey::of(&public).unwrap());
    let rig =
        Rig::of(Arc::new(Identity { public, signing, issuer, token_key }), easy_settings(), false)
            .await;
    let mut hand = rig.hand().await;
    let mut owner = hand.owner(&Seed::generate(), "chart");
    owner.signing = owner_key.clone();
    rig.close_epoch().await;
    let (keys, view) = hand.create(&owner, &Acl::new()).await;
    hand.enter(&Draft::new(&view, &keys.read, Operation::Get)).await.unwrap();
    rig.close_epoch().await;
    let mut said = history(&mut hand, &[owner.object()]).await;
    said.push(Statement::Opened(view.statement));
    (hand.server.descriptor().clone(), said)
}

/// The two servers' descriptors and statements, after a stormy run on the first.
async fn harvest(seed: u64) -> ([Descriptor; 2], Vec<Statement>) {
    let (world, weather) = honest_run(seed).await;
    let (mut said, mut objects) = (Vec::new(), vec![world.chart]);
    for reply in weather.replies.lock().unwrap().iter() {
        if let Some(OpenReply { statement, .. }) = reply.read() {
            objects.push(statement.claim().object);
            said.push(Statement::Opened(statement));
        }
        said.extend(reply.read().map(|reply| match reply {
            SubmitReply::Entered { receipt, .. } => Statement::Receipt(receipt),
            SubmitReply::Refused(refusal) => Statement::Refusal(refusal),
        }));
    }
    objects.sort();
    objects.dedup();
    let mut hand = world.hand().await;
    said.extend(history(&mut hand, &objects).await);
    let (other, more) = sibling(&hand.owner(&seed_of(&world.users[ALICE]), "chart").signing).await;
    let mut distinct = Vec::new();
    for statement in said.into_iter().chain(more) {
        if !distinct.contains(&statement) {
            distinct.push(statement);
        }
    }
    ([hand.server.descriptor().clone(), other], distinct)
}

#[tokio::test(flavor = "multi_thread")]
async fn honest_statements_prove_nothing() {
    let mut harvested = 0;
    for seed in 1000..1006 {
        let (descriptors, said) = harvest(seed).await;
        let mut random = SmallRng::seed_from_u64(seed);
        let proof_of = |descriptor: &Descriptor, statements: Vec<Statement>| Proof {
            descriptor: descriptor.clone(),
            statements,
        };
        harvested += said.len();

        // Every pair that the rules object to, which must be one statement of each server's.
        let mut across_servers = 0;
        for (a, b) in said
            .iter()
            .flat_map(|a| said.iter().map(move |b| (a, b)))
            .filter(|(a, b)| a.seems_to_contradict(b))
        {
            across_servers += 1;
            for descriptor in &descriptors {
                let checked = proof_of(descriptor, vec![a.clone(), b.clone()]).check();
                assert!(
                    matches!(checked, Err(ProofError::NotTheServers(_))),
                    "{checked:?}: {a:?} {b:?}"
                );
            }
        }
        assert!(across_servers > 0);

        let mut random_proof = || {
            let statements = (0..random.random_range(1..=4))
                .map(|_| said.choose(&mut random).unwrap().clone())
                .collect();
            let mut proof =
                proof_of(&descriptors[usize::from(random.random_ratio(1, 8))], statements);
            // One statement's map proof, under another's checkpoint or object.
            if let [Statement::Mapped(object, ours), Statement::Mapped(other, theirs), ..] =
                &mut proof.statements[..]
            {
                match random.random_range(0..3) {
                    0 => std::mem::swap(object, other),
                    1 => std::mem::swap(&mut ours.proof, &mut theirs.proof),
                    _ => {}
                }
            }
            (proof.encode(), random.random::<u32>() as usize)
        };
        for round in 0..2000 {
            // The start of one with the end of another, which moves signatures between statements.
            let ((first, cut), (second, _)) = (random_proof(), random_proof());
            let cut = cut % first.len().min(second.len());
            let spliced = [&first[..cut], &second[cut..]].concat();
            assert!(
                check_proof(&first).is_err() && check_proof(&spliced).is_err(),
                "seed {seed}, round {round}"
            );
            if round % 500 == 0 {
                for bytes in [first, spliced] {
                    Ran::of(ghostor().args(["proof", "check", "/dev/stdin"]), &bytes)
                        .fails_with("proves nothing");
                }
            }
        }
    }
    // The order of threads decides how much one run says, so only their sum is held to a figure.
    assert!(harvested > 180, "{harvested}");
}
