//! A server that alters its answers, with its real key, makes the call fail at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ghostor_proto::content::{CHUNK_BYTES, SEALED_CHUNK_BYTES};
use ghostor_proto::crypto::SigningKey;
use ghostor_proto::token::TokenIssuer;
use ghostor_proto::wire::*;
use ghostor_proto::*;
use ghostor_sdk::{Error, GetOptions, InitOptions, User};

use crate::assert_matches;
use crate::lies::Forge;
use crate::support::backend::Reply;
use crate::support::exposed::ExposedRecords;
use crate::support::hand::{Draft, seal, seed_of};
use crate::support::noise;
use crate::support::rig::{Rig, identity};

async fn scene() -> (Arc<Rig>, User, ObjectId) {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    let object = alice.put("chart", noise(3 * CHUNK_BYTES)).await.unwrap().stamp().object;
    (rig, alice, object)
}

fn alter<R: Format + 'static>(rig: &Rig, edit: impl Fn(&mut R) + Clone + Send + Sync + 'static) {
    rig.intercept(move |exchange| {
        let edit = edit.clone();
        async move { exchange.forward().await.edit(edit) }
    });
}

fn alter_entries(rig: &Rig, edit: impl Fn(&mut Entry) + Clone + Send + Sync + 'static) {
    alter(rig, move |reply: &mut SubmitReply| {
        if let SubmitReply::Entered { receipt, .. } = reply {
            let mut entry = receipt.claim().clone();
            edit(&mut entry);
            *receipt = identity().signing.sign(entry);
        }
    });
}

#[track_caller]
fn assert_bad_reply<T: std::fmt::Debug>(result: Result<T, Error>, cause: &str) {
    match result {
        Err(Error::OutcomeUnknown(inner)) => assert_bad_reply::<T>(Err(*inner), cause),
        other => assert_matches!(other, Err(Error::BadReply(why)) if why.contains(cause)),
    }
}

#[tokio::test]
async fn no_flipped_bit_in_a_read_reaches_the_caller() {
    let (rig, alice, _) = scene().await;
    let (content, length) = (noise(3 * CHUNK_BYTES), Arc::new(AtomicUsize::new(usize::MAX)));
    // Through the whole frame and the hashes, then here and there in the chunks.
    let positions = (4..1600).step_by(7).chain((1600..).step_by(SEALED_CHUNK_BYTES / 3));
    for at in positions.take_while(|at| *at < length.load(Ordering::SeqCst)) {
        let length = length.clone();
        rig.intercept(move |exchange| {
            let length = length.clone();
            async move {
                let reply = exchange.forward().await;
                if exchange.call::<Submit>().is_none() {
                    return reply;
                }
                length.store(reply.body.len(), Ordering::SeqCst);
                let mut body = reply.body.to_vec();
                body[at] ^= 1;
                Reply { body: body.into(), ..reply }
            }
        });
        let mut received = Vec::new();
        let read = async {
            alice.download("chart", GetOptions::default()).await?.write_to(&mut received).await
        };
        assert_matches!(read.await, Err(Error::BadReply(_)));
        assert!(content.starts_with(&received) && received.len() < content.len(), "byte {at}");
    }
}

#[tokio::test]
async fn an_open_must_be_signed_and_bring_the_owners_header() {
    let (rig, alice, object) = scene().await;
    let mut hand = rig.hand().await;
    let old = hand.open(object).await;
    alice.share("chart", &Seed::generate().user_id(), Access::Read).await.unwrap();
    let other = alice.put("other", "x").await.unwrap().stamp().object;
    let other = hand.open(other).await;

    alter(&rig, |reply: &mut OpenReply| {
        reply.statement = SigningKey::generate().sign(*reply.statement.claim())
    });
    assert_bad_reply(alice.get("chart").await, "statement is not signed");
    let theirs = other.clone();
    alter(&rig, move |reply: &mut OpenReply| *reply = theirs.clone());
    assert_bad_reply(alice.get("chart").await, "statement is not signed");
    alter(&rig, move |reply: &mut OpenReply| reply.header = other.header.clone());
    assert_bad_reply(alice.get("chart").await, "not signed by the owner");
    let header = old.header.clone();
    alter(&rig, move |reply: &mut OpenReply| reply.header = header.clone());
    assert_bad_reply(alice.get("chart").await, "not the one that its statement names");
    alter(&rig, move |reply: &mut OpenReply| reply.manifest = old.manifest.clone());
    assert_bad_reply(alice.delete("chart").await, "not installed by a writer");
}

#[tokio::test]
async fn a_manifest_must_be_a_writers_and_the_one_in_the_receipt() {
    let (rig, alice, object) = scene().await;
    let mut hand = rig.hand().await;
    let old = hand.open(object).await;
    alice.put("chart", "second").await.unwrap();
    let keys = hand.unlock(&old, &seed_of(&alice)).unwrap();
    // What a reader and the server can make together.
    let anywhere = Head { seq: Seq(1), hash: Hash::ZERO };
    let forged = Draft::commit(&old, &keys.read, anywhere, seal(&keys.object, b"forged")).submit;
    let forged = Installed { manifest: forged.manifest.unwrap(), request: forged.request };

    for (installed, is_in_receipt, cause) in [
        (old.manifest.unwrap(), false, "not the one that the receipt names"),
        (forged, true, "not installed by a writer"),
    ] {
        alter(&rig, move |reply: &mut SubmitReply| {
            let SubmitReply::Entered { receipt, manifest } = reply else { return };
            let mut entry = receipt.claim().clone();
            entry.state.manifest = entry
                .state
                .manifest
                .filter(|_| !is_in_receipt)
                .or(Some(installed.manifest.digest()));
            (*receipt, *manifest) = (identity().signing.sign(entry), Some(installed.clone()));
        });
        assert_bad_reply(alice.stat("chart").await, cause);
    }
}

#[tokio::test]
async fn a_receipt_must_hold_this_request_and_fit_it() {
    let (rig, alice, object) = scene().await;
    let earlier = rig.hand().await.open(object).await.manifest.unwrap().request;
    alter_entries(&rig, move |entry| entry.request = earlier.clone());
    assert_bad_reply(alice.stat("chart").await, "not signed for this request");

    let edits: [fn(&mut Entry); 5] = [
        |entry| entry.epoch = Epoch(0),
        |entry| entry.outcome = Outcome::Applied,
        |entry| entry.outcome = Outcome::Deleted,
        |entry| entry.state.manifest = None,
        |entry| entry.state.header.read_key = entry.state.header.write_key,
    ];
    for edit in edits {
        alter_entries(&rig, edit);
        assert_bad_reply(alice.stat("chart").await, "breaks the rules");
    }
    alter_entries(&rig, |entry| {
        if entry.outcome == Outcome::Applied {
            entry.state.manifest = Some(Hash::ZERO);
        }
    });
    assert_bad_reply(alice.put("chart", "new").await, "breaks the rules");
}

#[tokio::test]
async fn only_a_signed_refusal_of_this_request_lets_a_write_start_over() {
    let (rig, alice, object) = scene().await;
    for (key, is_ours) in [(SigningKey::generate(), true), (identity().signing.clone(), false)] {
        rig.intercept(move |exchange| {
            let key = key.clone();
            async move {
                let Some(submit) = exchange.call::<Submit>() else {
                    return exchange.forward().await;
                };
                let Request { server, epoch, .. } = *submit.request.claim();
                let request = if is_ours { submit.request.claim().digest() } else { Hash::ZERO };
                Reply::of(&SubmitReply::Refused(key.sign(Refusal {
                    server,
                    object,
                    epoch,
                    request,
                })))
            }
        });
        let result = alice.delete("chart").await;
        assert_matches!(&result, Err(Error::OutcomeUnknown(_)));
        assert_bad_reply(result, "refusal is not signed");
    }
}

#[tokio::test]
async fn a_server_cannot_tag_a_user_with_other_keys() {
    let rig = Rig::start().await;
    let issuer = TokenIssuer::generate().unwrap();
    let token_key = issuer.public_der().unwrap();
    alter(&rig, move |reply: &mut Description| reply.descriptor.token_key = token_key.clone());
    let options = InitOptions::default().options(rig.options(0).await);
    assert_bad_reply(User::init_with(rig.home(0), &rig.address(), options).await, "not the server");
    assert!(!rig.home(0).exists());

    rig.stop_intercepting();
    let alice = rig.user(0).await;
    alter(&rig, move |reply: &mut IssuedTokens| reply.0 = issuer.sign(&[[1; 256]; 16]).unwrap());
    assert_bad_reply(alice.fetch_tokens(1).await, "not signed with the key");
    assert_eq!(alice.token_balance().await.unwrap(), 0);
}

#[tokio::test]
async fn hiding_the_manifest_does_not_make_the_owner_show_itself() {
    let (rig, alice, _) = scene().await;
    let opens = Arc::new(AtomicUsize::new(0));
    rig.intercept(move |exchange| {
        let hide = exchange.call::<Open>().is_some() && opens.fetch_add(1, Ordering::SeqCst) == 0;
        async move {
            exchange
                .forward()
                .await
                .edit(|reply: &mut OpenReply| drop(reply.manifest.take_if(|_| hide)))
        }
    });
    let object = alice.put("chart", "second").await.unwrap().stamp().object;
    rig.close_epoch().await;
    let list = ListEntries { object, window: Window::containing(Epoch(1)), from: Seq(2) };
    let entries = rig.hand().await.call(&list, &[]).await.unwrap().0;
    let operations: Vec<_> =
        entries.iter().map(|receipt| receipt.claim().operation().name()).collect();
    assert_eq!(operations, ["GET", "PREPARE", "COMMIT"]);
}

#[tokio::test]
async fn a_server_cannot_drain_the_wallet_or_the_processor() {
    let (rig, alice, _) = scene().await;
    let answer_submits = |rejection: Rejection| {
        rig.intercept(move |exchange| {
            let rejection = rejection.clone();
            async move {
                match exchange.call::<Submit>() {
                    Some(_) => Reply::rejecting(rejection),
                    None => exchange.forward().await,
                }
            }
        });
    };
    answer_submits(Rejection::NeedsCredit { tokens: 1 });
    assert_matches!(alice.put("new", "x").await, Err(Error::OutcomeUnknown(_)));
    assert_matches!(alice.stat("chart").await, Err(Error::Rejected(_)));
    assert_eq!(alice.token_balance().await.unwrap(), 14);

    alice.fetch_tokens(48).await.unwrap();
    answer_submits(Rejection::TokenSpent { index: 0 });
    assert_matches!(alice.put("new", "x").await, Err(Error::OutcomeUnknown(_)));
    assert_eq!(alice.token_balance().await.unwrap(), 14 + 48 - 32);

    let challenge = work::Challenge { bits: 29, seal: [0; 32] };
    answer_submits(Rejection::Work { problem: WorkProblem::Stale, challenge });
    assert_matches!(alice.stat("chart").await, Err(Error::WorkTooHard { bits: 29 }));

    answer_submits(Rejection::Unavailable("\x1b[2J".into()));
    assert!(alice.stat("chart").await.unwrap_err().to_string().ends_with(r"\u{1b}[2J"));
}

#[tokio::test]
async fn a_replaced_header_is_a_contradiction_and_changes_nothing_that_is_sent() {
    let (rig, alice, object) = scene().await;
    let (before, records) = (rig.hand().await.open(object).await, rig.backend().records.snapshot());
    alice.share("chart", &Seed::generate().user_id(), Access::Read).await.unwrap();
    rig.restart_on(ExposedRecords::holding(records)).await;
    assert_matches!(alice.put("chart", "x").await, Err(Error::Contradiction(how)) if how.contains("header"));
    // It went through with the write, as a user who knew nothing would have.
    assert!(rig.hand().await.open(object).await.version > before.version);
}

#[tokio::test]
async fn a_descriptor_with_worthless_tokens_or_an_unusable_key_is_not_pinned() {
    let rig = Rig::start().await;
    let real = identity().public.descriptor().clone();
    let stingy = Descriptor { token_bytes: 1, ..real.clone() };
    for (descriptor, cause) in
        [(stingy, "worth less"), (Descriptor { token_key: vec![1], ..real }, "RSA key")]
    {
        let address =
            Address { server: ServerIdentity::new(descriptor.clone()).id(), ..rig.address() };
        alter(&rig, move |reply: &mut Description| reply.descriptor = descriptor.clone());
        let options = InitOptions::default().options(rig.options(0).await);
        assert_bad_reply(User::init_with(rig.home(0), &address, options).await, cause);
    }
}

#[tokio::test]
async fn a_writer_cannot_make_a_reader_hold_gigabytes() {
    let (rig, alice, object) = scene().await;
    let mut hand = rig.hand().await;
    let view = hand.open(object).await;
    let keys = hand.unlock(&view, &seed_of(&alice)).unwrap();
    let content =
        content::ContentId { len: (1 << 15) * SEALED_CHUNK_BYTES as u64, root: Hash::ZERO };
    let secrets = ManifestSecrets {
        data_key: keys.object.clone(),
        len: 2 << 30,
        metadata: Metadata::new(),
        modified: None,
    };
    let huge = (Manifest::seal(&keys.object, content, secrets), vec![]);
    let prepare = hand.prepare(&view, keys.write.as_ref().unwrap()).await;
    Forge::new(&rig, object)
        .apply(&Draft::commit(&view, keys.write.as_ref().unwrap(), prepare, huge).submit, b"");
    assert_matches!(alice.get("chart").await, Err(Error::InvalidInput(why)) if why.contains("over 1 GiB"));
}

#[tokio::test]
async fn the_ledgers_answers_cannot_be_replayed() {
    let (rig, ..) = scene().await;
    let first = Arc::new(tokio::sync::OnceCell::new());
    rig.intercept(move |exchange| {
        let first = first.clone();
        async move {
            let asks_for_latest =
                exchange.call::<ghostor_ledger::mock::Read>().is_some_and(|read| read.most == 0);
            if asks_for_latest {
                first.get_or_init(|| exchange.forward()).await.clone()
            } else {
                exchange.forward().await
            }
        }
    });
    assert_eq!(rig.verify(0).await.ledger_delay, None);
    assert!(rig.verify(0).await.ledger_delay.unwrap().contains("not the ledger"));
}
