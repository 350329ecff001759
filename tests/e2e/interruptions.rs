//! Lost replies, broken transfers, and the world moving on in mid-call.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ghostor_proto::content::{CHUNK_BYTES, PART_BYTES};
use ghostor_proto::wire::*;
use ghostor_proto::{Access, Operation, Outcome, Seed};
use ghostor_sdk::{Error, GetOptions, PutOptions, User, Verdict};

use crate::assert_matches;
use crate::support::backend::Reply;
use crate::support::hand::{Draft, seal, seed_of};
use crate::support::noise;
use crate::support::rig::{Exchange, Rig, easy_settings};

/// Three parts, which take two tokens.
const LARGE: usize = 2 * PART_BYTES + 1000;

/// Runs `meddle` in place of the first exchange that `matches`.
fn once<F>(
    rig: &Rig,
    matches: fn(&Exchange) -> bool,
    meddle: impl FnOnce(Exchange) -> F + Send + 'static,
) where
    F: Future<Output = Reply> + Send + 'static,
{
    let meddle = Mutex::new(Some(meddle));
    rig.intercept(move |exchange| {
        let meddle = meddle.lock().unwrap().take_if(|_| matches(&exchange));
        let meddling = meddle.map(|meddle| meddle(exchange.clone()));
        async move {
            match meddling {
                Some(meddling) => meddling.await,
                None => exchange.forward().await,
            }
        }
    });
}

async fn lose_reply(exchange: Exchange) -> Reply {
    exchange.forward().await;
    Reply::lost()
}

fn is_change(exchange: &Exchange) -> bool {
    exchange.call::<Submit>().is_some_and(|submit| submit.request.claim().operation.mutates())
}

fn is_second_part(exchange: &Exchange) -> bool {
    appended(exchange).is_some_and(|(_, index)| index == 1)
}

fn appended(exchange: &Exchange) -> Option<(UploadId, u64)> {
    let order = exchange.call::<Stage>()?.order.claim().clone();
    let StagingAction::Append { index, .. } = order.action else { return None };
    Some((order.upload, index))
}

fn record_parts(rig: &Rig) -> Arc<Mutex<Vec<(UploadId, u64)>>> {
    let parts = Arc::new(Mutex::new(Vec::new()));
    let log = parts.clone();
    rig.intercept(move |exchange| {
        let log = log.clone();
        async move {
            let reply = exchange.forward().await;
            log.lock().unwrap().extend(appended(&exchange).filter(|_| reply.status.is_success()));
            reply
        }
    });
    parts
}

async fn assert_holds(user: &User, content: &[u8]) {
    assert!(user.get("chart").await.unwrap().bytes == content);
}

#[tokio::test]
async fn a_lost_reply_to_a_create_makes_one_object_and_one_charge() {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    once(&rig, is_change, lose_reply);
    let written = alice.put_with("chart", "x", PutOptions::default().if_absent()).await.unwrap();
    assert_eq!(written.version.unwrap().0, 1);
    assert_eq!(alice.token_balance().await.unwrap(), 15);
    assert_eq!(rig.hand().await.open(written.stamp().object).await.credit, Credit(1));
}

#[tokio::test]
async fn a_lost_batch_is_asked_for_again_within_its_call_and_never_after() {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    let batches = Arc::new(Mutex::new(Vec::new()));
    let seen = batches.clone();
    rig.intercept(move |exchange| {
        let seen = seen.clone();
        async move {
            let reply = exchange.forward().await;
            let mut seen = seen.lock().unwrap();
            seen.extend(reply.read::<IssuedTokens>().map(|signed| signed.0));
            if seen.len() <= 2 && reply.status.is_success() { Reply::lost() } else { reply }
        }
    });
    assert_matches!(rig.impatient(0).await.fetch_tokens(1).await, Err(Error::Unreachable { .. }));
    assert_eq!(alice.fetch_tokens(1).await.unwrap(), 16);
    assert_matches!(&batches.lock().unwrap()[..], [given_up, lost, again] if given_up != lost && lost == again);
}

#[tokio::test]
async fn a_token_that_was_shown_in_vain_is_spent_and_not_kept_as_a_tag() {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    let object = alice.put("chart", "first").await.unwrap().stamp().object;
    // The server feigns a lack of credit to see a token, then has that COMMIT refused.
    rig.intercept(async |exchange| {
        if is_change(&exchange)
            && exchange.call::<Submit>().is_some_and(|submit| !submit.tokens.is_empty())
        {
            exchange.rig.stop_intercepting();
            exchange.rig.close_epoch().await;
        }
        exchange.forward().await.edit(|reply: &mut OpenReply| reply.credit = Credit(0))
    });
    alice.put("chart", "second").await.unwrap();
    assert_eq!(rig.hand().await.open(object).await.credit, Credit(2));
    assert_eq!(alice.token_balance().await.unwrap(), 14);
}

#[tokio::test]
async fn verification_settles_an_unknown_outcome() {
    let rig = Rig::start().await;
    rig.user(0).await;
    let alice = rig.impatient(0).await;
    once(&rig, is_change, lose_reply);
    assert_matches!(alice.put("arrived", "x").await, Err(Error::OutcomeUnknown(_)));
    once(&rig, is_change, async |_| Reply::lost());
    assert_matches!(alice.put("vanished", "x").await, Err(Error::OutcomeUnknown(_)));
    assert!(alice.list("").await.unwrap().is_empty());

    assert_eq!(rig.verify(0).await.verdict, Verdict::Pending);
    rig.close_epoch().await;
    let report = rig.verify(0).await;
    let mut settled: Vec<_> =
        report.settled.iter().map(|c| (c.name.as_deref().unwrap(), c.took_effect)).collect();
    settled.sort();
    assert_eq!(
        (report.verdict, settled),
        (Verdict::Verified, vec![("arrived", true), ("vanished", false)])
    );
    assert_matches!(&alice.list("").await.unwrap()[..], [only] if only.name == "arrived");

    // The token that was shown for "vanished" waits for that object, and goes to no other.
    alice.put("another", "x").await.unwrap();
    assert_eq!(alice.token_balance().await.unwrap(), 13);
    alice.put("vanished", "x").await.unwrap();
    assert_eq!(alice.token_balance().await.unwrap(), 13);
}

/// Breaks an upload after its first part, and returns the upload's id.
async fn break_upload(rig: &Arc<Rig>, content: &[u8]) -> UploadId {
    let (tell, id) = tokio::sync::oneshot::channel();
    once(rig, is_second_part, async |exchange| {
        tell.send(appended(&exchange).unwrap().0).unwrap();
        Reply::lost()
    });
    assert_matches!(
        rig.impatient(0).await.put("chart", content).await,
        Err(Error::Unreachable { .. })
    );
    id.await.unwrap()
}

#[tokio::test]
async fn a_broken_upload_resumes_and_holds_nothing_hostage() {
    let rig = Rig::start().await;
    let (alice, content) = (rig.user(0).await, noise(LARGE));
    let upload = break_upload(&rig, &content).await;
    let parts = record_parts(&rig);
    alice.put("chart", &content).await.unwrap();
    assert_eq!(*parts.lock().unwrap(), [(upload, 1), (upload, 2)]);
    assert_holds(&alice, &content).await;
    assert_eq!(alice.token_balance().await.unwrap(), 14);
    assert_eq!(rig.home(0).join("uploads").read_dir().unwrap().count(), 0);
}

/// The second part was sent, though it never arrived. Sealing other plaintext in its place would
/// reuse a nonce.
#[tokio::test]
async fn a_changed_source_or_a_stream_starts_again_under_a_new_key() {
    for case in ["changed where it was sent", "changed further on", "stream", "other roots"] {
        let rig = Rig::start().await;
        let (alice, mut content) = (rig.user(0).await, noise(4 * PART_BYTES));
        let broken = break_upload(&rig, &content).await;
        match case {
            "changed where it was sent" => content[PART_BYTES + 5] ^= 1,
            "changed further on" => content[3 * PART_BYTES] ^= 1,
            // As if the source had changed in a way that its fingerprint does not show.
            "other roots" => {
                let record = crate::support::files_under(&rig.home(0).join("uploads")).remove(0);
                let mut bytes = std::fs::read(&record).unwrap();
                let frame = 4 + u32::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
                bytes[frame + 32] ^= 1;
                std::fs::write(record, bytes).unwrap();
            }
            _ => {}
        }
        let parts = record_parts(&rig);
        match case {
            "stream" => {
                alice.put_stream("chart", &content[..], PutOptions::default()).await.unwrap()
            }
            _ => alice.put("chart", &content).await.unwrap(),
        };
        assert_matches!(&parts.lock().unwrap()[..], [(new, 0), _, _, _] if *new != broken);
        assert_holds(&alice, &content).await;
        assert_eq!(alice.token_balance().await.unwrap(), 14, "the old staging must make room");
    }
}

#[tokio::test]
async fn a_data_key_that_has_left_in_a_manifest_is_never_resumed() {
    let rig = Rig::start().await;
    let (alice, content) = (rig.user(0).await, noise(LARGE));
    once(&rig, is_change, async |_| Reply::lost());
    assert_matches!(
        rig.impatient(0).await.put("chart", &content).await,
        Err(Error::OutcomeUnknown(_))
    );
    let parts = record_parts(&rig);
    alice.put("chart", &content).await.unwrap();
    assert_eq!(parts.lock().unwrap().len(), 3);
}

#[tokio::test]
async fn an_upload_outlasts_epochs_a_restart_and_a_change_of_acl() {
    let rig = Rig::start().await;
    let (alice, doctor, content) = (rig.user(0).await, rig.user(1).await, noise(LARGE));
    alice.put("chart", "first").await.unwrap();
    doctor
        .add("chart", &alice.share("chart", &doctor.id(), Access::Write).await.unwrap())
        .await
        .unwrap();

    let owner = alice.clone();
    once(&rig, is_second_part, async move |exchange| {
        let rig = &exchange.rig;
        rig.close_epoch().await;
        owner.share("chart", &Seed::generate().user_id(), Access::Read).await.unwrap();
        rig.close_epoch().await;
        rig.restart_on(rig.backend().records).await;
        exchange.forward().await
    });
    let written = doctor.put_stream("chart", &content[..], PutOptions::default()).await.unwrap();
    assert_eq!(written.stamp().epoch.0, 3);
    assert_holds(&alice, &content).await;

    let (owner, id) = (alice.clone(), doctor.id());
    once(&rig, is_second_part, async move |exchange| {
        owner.revoke("chart", &id).await.unwrap();
        exchange.forward().await
    });
    assert_matches!(doctor.put("chart", noise(LARGE + 1)).await, Err(Error::NoAccess(_)));
    rig.close_epoch().await;
    for client in [0, 1] {
        assert_eq!(rig.verify(client).await.verdict, Verdict::Verified);
    }
}

#[tokio::test]
async fn a_write_starts_over_when_its_epoch_closes_before_its_commit() {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    alice.put("chart", "first").await.unwrap();
    once(&rig, is_change, async |exchange| {
        exchange.rig.close_epoch().await;
        exchange.forward().await
    });
    let written = alice.put("chart", "second").await.unwrap();
    assert_eq!((written.version.unwrap().0, written.stamp().epoch.0), (4, 2));
    rig.close_epoch().await;
    assert_eq!(rig.verify(0).await.verdict, Verdict::Verified);
}

#[tokio::test]
async fn a_broken_download_goes_on_with_the_version_it_began() {
    let rig = Rig::start().await;
    let (alice, content) = (rig.user(0).await, noise(LARGE));
    alice.put("chart", &content).await.unwrap();
    let (writer, cuts) = (alice.clone(), Arc::new(AtomicUsize::new(0)));
    let counted = cuts.clone();
    rig.intercept(move |exchange| {
        let (writer, cuts) = (writer.clone(), counted.clone());
        async move {
            let reply = exchange.forward().await;
            if reply.body.len() < PART_BYTES {
                return reply;
            }
            if cuts.fetch_add(1, SeqCst) == 0 {
                writer.put("chart", "newer").await.unwrap();
            }
            reply.cut_at(PART_BYTES / 2 + 12_345)
        }
    });
    assert_holds(&alice, &content).await;
    assert!(cuts.load(SeqCst) >= 2);
    assert_holds(&alice, b"newer").await;
}

#[tokio::test]
async fn a_failed_download_leaves_the_old_file_untouched() {
    let rig = Rig::start().await;
    rig.user(0).await.put("chart", noise(40 * CHUNK_BYTES)).await.unwrap();
    let folder = tempfile::tempdir().unwrap();
    let precious = folder.path().join("precious");
    std::fs::write(&precious, "old").unwrap();
    rig.intercept(async |exchange| exchange.forward().await.cut_at(30 * CHUNK_BYTES));

    let mut download =
        rig.impatient(0).await.download("chart", GetOptions::default()).await.unwrap();
    assert_matches!(download.save(&precious).await, Err(Error::Unreachable { .. }));
    assert_eq!(std::fs::read(&precious).unwrap(), b"old");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn a_busy_writer_cannot_starve_its_own_revocation() {
    let rig = Rig::start().await;
    let (alice, writer) = (rig.user(0).await, Seed::generate());
    let object = alice.put("chart", "first").await.unwrap().stamp().object;
    alice.share("chart", &writer.user_id(), Access::Write).await.unwrap();

    // Just ahead of each SET_ACL, the writer gets a COMMIT to the server.
    let commits = Arc::new(Mutex::new(Vec::new()));
    let (id, log, writer) = (writer.user_id(), commits.clone(), Arc::new(writer));
    rig.intercept(move |exchange| {
        let (log, writer) = (log.clone(), writer.clone());
        async move {
            if exchange.client == 0 && is_change(&exchange) {
                let mut hand = exchange.rig.hand().await;
                let view = hand.open(object).await;
                let keys = hand.unlock(&view, &writer).unwrap();
                let write = keys.write.unwrap();
                let prepare = hand.prepare(&view, &write).await;
                let commit = Draft::commit(&view, &write, prepare, seal(&keys.object, b"again"));
                let mut commit = tokio::spawn(async move { hand.submit(&commit).await.unwrap() });
                // Long enough to land if it is not held; if it is slow instead, the test still passes.
                let patience = Duration::from_millis(if log.lock().unwrap().is_empty() {
                    60_000
                } else {
                    200
                });
                let landed = tokio::time::timeout(patience, &mut commit).await.is_ok();
                log.lock().unwrap().push((landed, commit));
            }
            exchange.forward().await
        }
    });
    alice.revoke("chart", &id).await.unwrap();
    let mut commits = std::mem::take(&mut *commits.lock().unwrap());
    assert_matches!(&commits[..], [(true, _), (false, _)]);
    assert_matches!(commits.pop().unwrap().1.await, Ok(SubmitReply::Refused(_)));
}

#[tokio::test]
async fn a_manifest_that_does_not_open_cannot_block_a_revocation() {
    let rig = Rig::start().await;
    let (alice, mut hand) = (rig.user(0).await, rig.hand().await);
    let object = alice.put("chart", "first").await.unwrap().stamp().object;
    let view = hand.open(object).await;
    let write = hand.unlock(&view, &seed_of(&alice)).unwrap().write.unwrap();
    let prepare = hand.prepare(&view, &write).await;
    let garbage = Draft::commit(
        &view,
        &write,
        prepare,
        seal(&ghostor_proto::crypto::Secret::generate(), b"?"),
    );
    let entry = hand.enter(&garbage).await.unwrap();
    assert_matches!(
        (entry.outcome, entry.operation()),
        (Outcome::Applied, Operation::Commit { .. })
    );

    assert_matches!(alice.get("chart").await, Err(Error::Unreadable(_)));
    alice.revoke("chart", &Seed::generate().user_id()).await.unwrap();
    let after = alice.get("chart").await.unwrap();
    assert!(after.bytes.is_empty() && after.info.version > entry.state.version);
    rig.close_epoch().await;
    assert_eq!(rig.verify(0).await.verdict, Verdict::Verified);
}

#[tokio::test]
async fn replaced_content_and_abandoned_uploads_are_collected() {
    let mut settings = easy_settings();
    (settings.grace, settings.staging_expiry) = (Duration::ZERO, Duration::ZERO);
    let rig = Rig::with(settings, true).await;
    let (alice, content) = (rig.user(0).await, noise(LARGE));
    let blobs_left = async || {
        rig.backend().server.upkeep.collect_garbage().await.unwrap();
        rig.blobs.count()
    };
    break_upload(&rig, &content).await;
    assert_eq!(blobs_left().await, 0);

    // The server loses the upload once more in mid-call, and the client starts over by itself.
    once(&rig, is_second_part, async |exchange| {
        exchange.rig.backend().server.upkeep.collect_garbage().await.unwrap();
        exchange.forward().await
    });
    alice.put("chart", &content).await.unwrap();
    alice.share("chart", &Seed::generate().user_id(), Access::Read).await.unwrap();
    assert_eq!(blobs_left().await, 3);
    assert_holds(&alice, &content).await;

    alice.put("chart", noise(2 * CHUNK_BYTES)).await.unwrap();
    assert_eq!(blobs_left().await, 1);
    alice.delete("chart").await.unwrap();
    assert_eq!(blobs_left().await, 0);
}

#[tokio::test]
async fn overwrites_cannot_fill_the_disk_during_their_grace_period() {
    let rig = Rig::start().await;
    let (alice, content) = (rig.user(0).await, noise(PART_BYTES));
    for _ in 0..12 {
        alice.put("chart", &content).await.unwrap();
    }
    rig.backend().server.upkeep.collect_garbage().await.unwrap();
    // The current one, and four times the 8 MiB that its token is worth.
    assert_eq!(rig.blobs.count(), 1 + 8);
    assert_holds(&alice, &content).await;
}

#[tokio::test]
async fn tokens_spent_from_a_copy_of_the_wallet_are_dropped() {
    let rig = Rig::start().await;
    rig.user(0).await.fetch_tokens(1).await.unwrap();
    crate::support::copy_folder(&rig.home(0), &rig.home(1));
    let (original, copy) = (rig.impatient(0).await, rig.impatient(1).await);
    for name in ["a", "b", "c"] {
        original.put(name, "x").await.unwrap();
    }
    copy.put("d", "x").await.unwrap();
    assert_eq!(copy.token_balance().await.unwrap(), 12);
}
