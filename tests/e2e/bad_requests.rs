//! Each bad request gets a typed error, and leaves every stored row as it was.

use std::sync::Arc;

use ghostor_proto::content::{CHUNK_BYTES, ContentId, PART_BYTES, seal_part};
use ghostor_proto::crypto::{Secret, SigningKey};
use ghostor_proto::token::Token;
use ghostor_proto::wire::*;
use ghostor_proto::*;
use ghostor_server::internal::{keys, rows};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::assert_matches;
use crate::support::hand::{Answer, Draft, Hand, seal, solve};
use crate::support::process::Cluster;
use crate::support::rig::{Rig, easy_settings, identity};

struct Scene {
    rig: Arc<Rig>,
    hand: Hand,
    owner: OwnerKeys,
    keys: ObjectKeys,
    write: SigningKey,
    view: OpenReply,
}

impl Scene {
    async fn new() -> Self {
        let mut settings = easy_settings();
        (settings.work_bits, settings.max_object_bytes) = (8, 20 << 20);
        let rig = Rig::with(settings, true).await;
        let mut hand = rig.hand().await;
        let owner = hand.owner(&Seed::generate(), "chart");
        let (keys, view) = hand.create(&owner, &Acl::new()).await;
        Self { write: keys.write.clone().unwrap(), rig, hand, owner, keys, view }
    }

    fn get(&self) -> Draft {
        Draft::new(&self.view, &self.keys.read, Operation::Get)
    }

    async fn commit(&mut self, plaintext: &[u8]) -> Draft {
        let prepare = self.hand.prepare(&self.view, &self.write).await;
        Draft::commit(&self.view, &self.write, prepare, seal(&self.keys.object, plaintext))
    }

    /// Runs a call that must leave no trace.
    async fn harmless<T>(&mut self, call: impl AsyncFnOnce(&mut Hand) -> Answer<T>) -> Answer<T> {
        let stored = |rig: &Rig| (rig.backend().records.snapshot(), rig.blobs.count());
        let before = stored(&self.rig);
        let answer = call(&mut self.hand).await;
        assert!(stored(&self.rig) == before, "the call changed something");
        answer
    }

    async fn rejected(&mut self, draft: Draft) -> Rejection {
        self.harmless(async |hand| hand.submit(&draft).await).await.unwrap_err()
    }

    async fn assert_invalid(&mut self, draft: Draft, cause: &str) {
        assert_matches!(self.rejected(draft).await, Rejection::Invalid(why) if why.contains(cause));
    }

    fn append(&self, upload: u8, index: u64, ciphertext: &[u8]) -> Stage {
        let action = StagingAction::Append { index, part: ContentId::of_part(ciphertext).0 };
        let (server, object, upload) =
            (self.hand.server.id(), self.owner.object(), UploadId([upload; 16]));
        Stage {
            order: self.write.sign(StagingOrder { server, object, upload, action }),
            tokens: vec![],
        }
    }

    async fn stage_rejected(&mut self, stage: Stage, ciphertext: &[u8]) -> Rejection {
        self.harmless(async |hand| hand.call(&stage, ciphertext).await).await.unwrap_err()
    }
}

fn another_server() -> ServerId {
    ServerIdentity::new(Descriptor { token_bytes: 1, ..identity().public.descriptor().clone() })
        .id()
}

fn full_part() -> Vec<u8> {
    seal_part(&Secret::generate(), 0, &vec![0; PART_BYTES])
}

#[tokio::test]
async fn work_must_be_present_right_and_new() {
    let mut scene = Scene::new().await;
    let (get, challenge) = (scene.get().submit, scene.view.challenge.clone());
    let good = solve(&challenge, &get);
    let puzzle = work::Puzzle::new(challenge.clone(), &get.encode());
    let for_another = std::iter::repeat_with(|| solve(&challenge, &scene.get().submit))
        .find(|work| puzzle.check(work.counter).is_none());
    let eased = solve(&work::Challenge { bits: 0, ..challenge }, &get);
    scene.hand.send(&get, Some(good.clone()), &[]).await.unwrap();

    for (work, expected) in [
        (None, WorkProblem::Missing),
        (for_another, WorkProblem::Wrong),
        (Some(eased), WorkProblem::Stale),
        (Some(good), WorkProblem::Reused),
    ] {
        let answer = scene.harmless(async |hand| hand.send(&get, work, &[]).await).await;
        assert_matches!(answer, Err(Rejection::Work { problem, .. }) if problem == expected);
    }
}

#[tokio::test]
async fn a_repeat_gets_the_first_receipt_even_after_its_epoch() {
    let mut scene = Scene::new().await;
    let commit = scene.commit(b"second").await;
    let first = scene.hand.enter(&commit).await.unwrap();
    let overwrite = scene.commit(b"third").await;
    scene.hand.enter(&overwrite).await.unwrap();
    assert_eq!(scene.harmless(async |hand| hand.enter(&commit).await).await, Ok(first.clone()));
    scene.rig.close_epoch().await;
    assert_eq!(scene.harmless(async |hand| hand.enter(&commit).await).await, Ok(first));
}

#[tokio::test]
async fn a_prepare_cannot_be_used_twice_or_invented() {
    let mut scene = Scene::new().await;
    let commit = scene.commit(b"second").await;
    scene.hand.enter(&commit).await.unwrap();
    let used = commit.submit.request.claim().operation.prepare().unwrap();
    let read = scene.hand.enter(&scene.get()).await.unwrap().head();
    for prepare in [used, read, Head { seq: Seq(99), hash: Hash::ZERO }] {
        let again =
            Draft::commit(&scene.view, &scene.write, prepare, seal(&scene.keys.object, b"x"));
        scene.assert_invalid(again, "not the open PREPARE").await;
    }
}

/// Otherwise its sender could have it refused now, accepted later, and call that a lie.
#[tokio::test]
async fn only_a_request_that_can_never_become_valid_is_refused() {
    let mut scene = Scene::new().await;
    let read = scene.keys.read.clone();
    let (next, _) =
        Header::seal(&scene.owner, scene.view.statement.claim().header, &Acl::new()).unwrap();
    let early = scene.get().resigned(&read, |request| request.epoch = Epoch(2));
    scene.assert_invalid(early, "not for this epoch").await;
    let early =
        scene.get().resigned(&read, |request| request.header = Some(next.claim().summary().id));
    scene.assert_invalid(early, "another header").await;

    let first_header = scene.view.header.clone().unwrap();
    scene.hand.enter(&Draft::set_acl(&scene.view, &scene.owner.signing, next)).await.unwrap();
    let view = scene.hand.open(scene.owner.object()).await;
    scene
        .assert_invalid(Draft::set_acl(&view, &scene.owner.signing, first_header), "generation")
        .await;

    scene.rig.close_epoch().await;
    let late = Draft::new(&view, &read, Operation::Get);
    let answer = scene.harmless(async |hand| hand.submit(&late).await).await;
    let digest = late.submit.request.claim().digest();
    assert_matches!(answer, Ok(SubmitReply::Refused(refusal)) if refusal.claim().request == digest);
}

#[tokio::test]
async fn a_request_must_bring_exactly_what_it_names() {
    let mut scene = Scene::new().await;
    let commit = scene.commit(&[1; 2 * CHUNK_BYTES]).await;
    let (other_manifest, other_content) = seal(&scene.keys.object, &[2; 2 * CHUNK_BYTES]);
    let write = scene.write.clone();

    scene
        .assert_invalid(Draft { attached: other_content, ..commit.clone() }, "content is not")
        .await;
    let swapped = commit.clone().edited(|submit| submit.manifest = Some(other_manifest.clone()));
    scene.assert_invalid(swapped, "manifest is not").await;
    let bare = commit.clone().edited(|submit| submit.content = Transfer::None);
    scene.assert_invalid(Draft { attached: vec![], ..bare }, "does not go with").await;
    let prepare = Draft::new(&scene.view, &write, Operation::Prepare);
    scene
        .assert_invalid(prepare.edited(|s| s.content = Transfer::Fetch(0..1)), "does not go with")
        .await;
    let misdirected = commit.clone().resigned(&write, |request| request.server = another_server());
    scene.assert_invalid(misdirected, "another server").await;

    for attached in [commit.attached[1..].to_vec(), [&commit.attached[..], &[0]].concat()] {
        assert_matches!(
            scene.rejected(Draft { attached, ..commit.clone() }).await,
            Rejection::Malformed(_)
        );
    }

    let (header, _) =
        Header::seal(&scene.owner, scene.view.statement.claim().header, &Acl::new()).unwrap();
    let digest = other_manifest.digest();
    let smuggling = Draft::set_acl(&scene.view, &scene.owner.signing, header)
        .edited(|submit| submit.manifest = Some(other_manifest))
        .resigned(&scene.owner.signing, |request| {
            let Operation::SetAcl { manifest, .. } = &mut request.operation else { unreachable!() };
            *manifest = digest;
        });
    scene.assert_invalid(smuggling, "must keep the content").await;
    assert_eq!(scene.hand.enter(&commit).await.unwrap().outcome, Outcome::Applied);
}

#[tokio::test]
async fn impossible_and_oversized_content_is_refused() {
    let mut scene = Scene::new().await;
    let prepare = scene.hand.prepare(&scene.view, &scene.write).await;
    let claiming = |scene: &Scene, len, content| {
        let (mut manifest, _) = seal(&scene.keys.object, b"");
        manifest.content.len = len;
        Draft::commit(&scene.view, &scene.write, prepare, (manifest, vec![]))
            .edited(|s| s.content = content)
    };
    let staged = || Transfer::Staged(UploadId([0; 16]));
    scene.assert_invalid(claiming(&scene, u64::MAX, staged()), "impossible length").await;
    let over_policy = claiming(&scene, 21 << 20, staged());
    assert_eq!(scene.rejected(over_policy).await, Rejection::TooLarge { limit: 20 << 20 });
    let over_a_part = claiming(&scene, 5 << 20, Transfer::Attached);
    assert_matches!(scene.rejected(over_a_part).await, Rejection::TooLarge { .. });
    let unpaid = claiming(&scene, 9 << 20, staged());
    assert_eq!(scene.rejected(unpaid).await, Rejection::NeedsCredit { tokens: 1 });
    let never_sent = claiming(&scene, 5 << 20, staged());
    assert_eq!(scene.rejected(never_sent).await, Rejection::StagingIncomplete { parts: 0 });
}

#[tokio::test]
async fn tokens_must_be_genuine_and_go_to_one_object() {
    let mut scene = Scene::new().await;
    let owner = scene.hand.owner(&Seed::generate(), "new");
    let (create, _) =
        Draft::create(&scene.hand.open(owner.object()).await, &owner, &Acl::new(), b"x");
    let (fresh, spent) = (scene.hand.token().await, scene.hand.token().await);
    let reserve =
        Reserve { object: scene.owner.object(), tokens: vec![spent.clone(), spent.clone()] };
    assert_eq!(scene.hand.call(&reserve, &[]).await, Ok(Credit(2)));
    assert_eq!(scene.harmless(async |hand| hand.call(&reserve, &[]).await).await, Ok(Credit(2)));

    let mut bytes = fresh.encode();
    bytes[20] ^= 1;
    let forged = Token::decode(&bytes).unwrap();
    let paying = |tokens: &[&Token]| {
        create.clone().edited(|s| s.tokens = tokens.iter().copied().cloned().collect())
    };
    assert_eq!(scene.rejected(paying(&[])).await, Rejection::NeedsCredit { tokens: 1 });
    assert_eq!(
        scene.rejected(paying(&[&fresh, &forged])).await,
        Rejection::TokenForged { index: 1 }
    );
    assert_eq!(scene.rejected(paying(&[&fresh, &spent])).await, Rejection::TokenSpent { index: 1 });
    assert_matches!(scene.rejected(paying(&[&fresh; 65])).await, Rejection::Malformed(_));
    let unsigned = paying(&[&fresh]).resigned(&SigningKey::generate(), |_| ());
    assert_eq!(scene.rejected(unsigned).await, Rejection::WrongKey);
    assert_eq!(scene.hand.enter(&paying(&[&fresh])).await.unwrap().outcome, Outcome::Applied);

    let short_batch = IssueTokens { payment: Payment::Work, blinded: vec![[1; 256]] };
    assert_matches!(scene.hand.call(&short_batch, &[]).await, Err(Rejection::Malformed(_)));
}

#[tokio::test]
async fn staging_goes_in_order_and_within_credit() {
    let mut scene = Scene::new().await;
    let (part, other) = (full_part(), full_part());
    let short = &part[..1000];
    assert_eq!(
        scene.stage_rejected(scene.append(1, 1, &part), &part).await,
        Rejection::StagingIncomplete { parts: 0 }
    );
    assert_matches!(
        scene.stage_rejected(scene.append(1, 0, &part), &other).await,
        Rejection::Invalid(_)
    );
    for _twice in 0..2 {
        assert_eq!(scene.hand.call(&scene.append(1, 0, &part), &part).await.unwrap().parts, 1);
    }
    assert_matches!(
        scene.stage_rejected(scene.append(1, 0, &other), &other).await,
        Rejection::Invalid(_)
    );

    scene.hand.call(&scene.append(2, 0, short), short).await.unwrap();
    assert_matches!(
        scene.stage_rejected(scene.append(2, 1, short), short).await,
        Rejection::Invalid(_)
    );
    // Two parts fit one token, but not beside the other upload.
    assert_eq!(
        scene.stage_rejected(scene.append(1, 1, &part), &part).await,
        Rejection::NeedsCredit { tokens: 1 }
    );
    for upload in 3..=16 {
        scene.hand.call(&scene.append(upload, 0, short), short).await.unwrap();
    }
    assert_eq!(scene.stage_rejected(scene.append(17, 0, short), short).await, Rejection::Busy);

    let mut misdirected = scene.append(1, 0, &part);
    misdirected.order = scene
        .write
        .sign(StagingOrder { server: another_server(), ..misdirected.order.claim().clone() });
    assert_matches!(scene.stage_rejected(misdirected, &part).await, Rejection::Invalid(_));

    let commit = scene
        .commit(b"not what was staged")
        .await
        .edited(|s| s.content = Transfer::Staged(UploadId([1; 16])));
    scene.assert_invalid(Draft { attached: vec![], ..commit }, "not the content").await;
}

#[tokio::test]
async fn an_idle_upload_gives_way_to_one_that_needs_its_room() {
    let (mut scene, part) = (Scene::new().await, full_part());
    for index in 0..2 {
        scene.hand.call(&scene.append(1, index, &part), &part).await.unwrap();
    }
    let newcomer = scene.append(2, 0, &part);
    assert_eq!(
        scene.stage_rejected(newcomer.clone(), &part).await,
        Rejection::NeedsCredit { tokens: 1 }
    );

    let (records, key) = (scene.rig.backend().records, keys::account(scene.owner.object()));
    let mut account = records.row(&key).unwrap();
    account.uploads[0].touched_at -= 3 * 60 * 1000;
    records.set(key, &account);
    assert_eq!(scene.hand.call(&newcomer, &part).await.unwrap().parts, 1);
    scene.rig.backend().server.upkeep.collect_garbage().await.unwrap();
    assert_eq!(scene.rig.blobs.count(), 1);
}

#[tokio::test]
async fn an_epochs_quota_of_entries_ends_with_room_for_the_owner() {
    let mut scene = Scene::new().await;
    let (records, tip) = (scene.rig.backend().records, keys::tip(scene.owner.object()));
    let fill_to =
        |in_epoch| records.set(tip.clone(), &rows::Tip { in_epoch, ..records.row(&tip).unwrap() });
    fill_to(MAX_ENTRIES_PER_EPOCH - 4096);
    assert_eq!(scene.rejected(scene.get()).await, Rejection::Busy);
    let delete = |scene: &Scene| {
        Draft::new(&scene.view, &scene.owner.signing, Operation::Delete { removes: Hash::ZERO })
    };
    scene.hand.enter(&delete(&scene)).await.unwrap();
    fill_to(MAX_ENTRIES_PER_EPOCH);
    assert_eq!(scene.rejected(delete(&scene)).await, Rejection::Busy);

    scene.rig.close_epoch().await;
    scene.view = scene.hand.open(scene.owner.object()).await;
    scene.hand.enter(&scene.get()).await.unwrap();
}

#[tokio::test]
async fn damaged_messages_are_errors_and_never_change_content() {
    let mut scene = Scene::new().await;
    let commit = scene.commit(b"second").await;
    let (backend, challenge) = (scene.rig.backend(), scene.view.challenge.clone());
    let before = backend.records.snapshot();
    let mut random = SmallRng::seed_from_u64(1);
    for _ in 0..400 {
        let mut call = commit.submit.encode();
        let at = random.random_range(0..call.len());
        match random.random_range(0..3) {
            0 => call.truncate(at),
            1 => call.insert(at, random.random()),
            _ => call[at] ^= 1 << random.random_range(0..8),
        }
        let work = work::Puzzle::new(challenge.clone(), &call).solve(0..u64::MAX);
        let body = [frame(&Envelope { work, call }), commit.attached.clone()].concat();
        assert!(backend.post(Submit::PATH, body.into()).await.read::<Rejection>().is_some());
    }
    assert!(backend.records.snapshot() == before);
}

#[tokio::test]
async fn junk_on_the_socket_gets_a_typed_error() {
    let cluster = Cluster::start();
    let newer = b"\x12\0\0\0ghostor/envelope\0\x09";
    for (body, status, cause) in [
        (&b""[..], "400", "ends early"),
        (b"\x09\0\0\0junk", "400", "ends early"),
        (b"\x04\0\0\0junk", "400", "envelope format"),
        (newer, "400", "format version 9"),
        (b"\xff\xff\xff\xff", "413", "ghostor/rejection"),
    ] {
        let socket = cluster.address.endpoint.loopback().unwrap();
        let mut stream = tokio::net::TcpStream::connect(socket).await.unwrap();
        let head = format!(
            "POST /v1/submit HTTP/1.1\r\nconnection: close\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).await.unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).await.unwrap();
        let answer = String::from_utf8_lossy(&answer);
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(cause),
            "{answer}"
        );
    }
    cluster.person("alice").put("chart", "still serving");
}
