//! Who may do what, asked of a real server with hand-made requests.

use ghostor_proto::crypto::{SigningKey, random};
use ghostor_proto::wire::*;
use ghostor_proto::*;

use crate::assert_matches;
use crate::support::hand::{Draft, Hand, seal};
use crate::support::process::Cluster;

struct Scene {
    hand: Hand,
    owner: OwnerKeys,
    view: OpenReply,
    reader: ObjectKeys,
    writer: ObjectKeys,
    members: [Seed; 2],
    cluster: Cluster,
}

impl Scene {
    async fn new() -> Self {
        let cluster = Cluster::start();
        let mut hand = Hand::to(&cluster.address).await;
        let owner = hand.owner(&Seed::generate(), "chart");
        let members = [Seed::generate(), Seed::generate()];
        let acl = Acl::from([
            (members[0].user_id(), Access::Read),
            (members[1].user_id(), Access::Write),
        ]);
        let (_, view) = hand.create(&owner, &acl).await;
        let [reader, writer] = members.each_ref().map(|member| hand.unlock(&view, member).unwrap());
        Self { hand, owner, view, reader, writer, members, cluster }
    }

    async fn assert_wrong_key(&mut self, draft: Draft) {
        assert_eq!(self.hand.submit(&draft).await.unwrap_err(), Rejection::WrongKey);
    }

    async fn stage_with(&mut self, key: &SigningKey) -> Result<Staged, Rejection> {
        let (server, object) = (self.hand.server.id(), self.owner.object());
        let order = StagingOrder {
            server,
            object,
            upload: UploadId(random()),
            action: StagingAction::Count,
        };
        self.hand.call(&Stage { order: key.sign(order), tokens: vec![] }, &[]).await
    }

    /// How many entries the chain has, found by adding one more.
    async fn entries(&mut self, read_key: &SigningKey) -> u64 {
        let get = Draft::new(&self.view, read_key, Operation::Get);
        self.hand.enter(&get).await.unwrap().seq.0 - 1
    }
}

#[tokio::test]
async fn a_reader_cannot_write() {
    let mut scene = Scene::new().await;
    let (view, reader) = (scene.view.clone(), scene.reader.clone());
    assert!(reader.write.is_none());
    scene.assert_wrong_key(Draft::new(&view, &reader.read, Operation::Prepare)).await;

    // Not even by finishing a writer's PREPARE.
    let write_key = scene.writer.write.clone().unwrap();
    let prepare = scene.hand.prepare(&view, &write_key).await;
    let commit = Draft::commit(&view, &reader.read, prepare, seal(&reader.object, b"forged"));
    scene.assert_wrong_key(commit.clone()).await;
    assert_eq!(scene.stage_with(&reader.read).await.unwrap_err(), Rejection::WrongKey);
    assert_eq!(scene.entries(&reader.read).await, 2);

    let by_writer = scene.hand.enter(&commit.resigned(&write_key, |_| ())).await.unwrap();
    assert_eq!(by_writer.outcome, Outcome::Applied);
    scene.stage_with(&write_key).await.unwrap();
}

#[tokio::test]
async fn a_stranger_cannot_read_even_by_replaying_history() {
    let mut scene = Scene::new().await;
    let (view, object) = (scene.view.clone(), scene.owner.object());
    assert!(scene.hand.unlock(&view, &Seed::generate()).is_none());
    let fetch = |submit: &mut Submit| submit.content = Transfer::Fetch(0..1);
    let own = Draft::new(&view, &SigningKey::generate(), Operation::Get).edited(fetch);
    scene.assert_wrong_key(own.clone()).await;

    assert_eq!(scene.entries(&scene.reader.read.clone()).await, 1);
    scene.cluster.close_epoch();
    let list = ListEntries { object, window: Window::containing(Epoch(1)), from: Seq(2) };
    let readers_get = scene.hand.call(&list, &[]).await.unwrap().0[0].claim().request.clone();
    let replay = own.edited(|submit| submit.request = readers_get);
    assert_eq!(scene.hand.submit(&replay).await.unwrap_err(), Rejection::WrongTicket);
}

#[tokio::test]
async fn a_revoked_member_can_neither_read_nor_write() {
    let mut scene = Scene::new().await;
    let (old_view, old) = (scene.view.clone(), scene.writer.clone());
    let old_write = old.write.clone().unwrap();
    let prepare = scene.hand.prepare(&old_view, &old_write).await;

    let (header, keys) =
        Header::seal(&scene.owner, old_view.statement.claim().header, &Acl::new()).unwrap();
    scene.hand.enter(&Draft::set_acl(&old_view, &scene.owner.signing, header)).await.unwrap();
    scene.view = scene.hand.open(scene.owner.object()).await;
    assert!(scene.members.iter().all(|member| scene.hand.unlock(&scene.view, member).is_none()));

    let attempts = |view| {
        [
            Draft::new(view, &old.read, Operation::Get),
            Draft::new(view, &old_write, Operation::Prepare),
            Draft::commit(view, &old_write, prepare, seal(&old.object, b"late")),
        ]
    };
    for under_old_header in attempts(&old_view) {
        assert_matches!(scene.hand.submit(&under_old_header).await, Ok(SubmitReply::Refused(_)));
    }
    let new_view = scene.view.clone();
    for under_new_header in attempts(&new_view) {
        scene.assert_wrong_key(under_new_header).await;
    }
    assert_eq!(scene.stage_with(&old_write).await.unwrap_err(), Rejection::WrongKey);
    assert_eq!(scene.entries(&keys.read).await, 3);
}

#[tokio::test]
async fn only_the_owner_changes_the_acl_or_deletes() {
    let mut scene = Scene::new().await;
    let (view, writer) = (scene.view.clone(), scene.writer.clone());
    let current = view.statement.claim().header;
    let (owners_header, _) = Header::seal(&scene.owner, current, &Acl::new()).unwrap();
    let delete = Operation::Delete { removes: view.manifest.as_ref().unwrap().manifest.digest() };

    for key in [writer.write.as_ref().unwrap(), &writer.read, &SigningKey::generate()] {
        scene.assert_wrong_key(Draft::set_acl(&view, key, owners_header.clone())).await;
        scene.assert_wrong_key(Draft::new(&view, key, delete.clone())).await;
        let (create, _) = Draft::create(&view, &scene.owner, &Acl::new(), b"again");
        scene.assert_wrong_key(create.resigned(key, |_| ())).await;
    }
    // Nor can a member slip a header of their own into the owner's request.
    let members_own = scene.hand.owner(&scene.members[1], "chart");
    let (members_header, _) = Header::seal(&members_own, current, &Acl::new()).unwrap();
    let (other_header, _) = Header::seal(&scene.owner, current, &Acl::new()).unwrap();
    for header in [members_header, other_header] {
        let owners = Draft::set_acl(&view, &scene.owner.signing, owners_header.clone());
        let swapped = owners.edited(|submit| submit.header = Some(header));
        assert_matches!(scene.hand.submit(&swapped).await, Err(Rejection::Invalid(_)));
    }
    assert_eq!(scene.entries(&writer.read).await, 1);
}

#[test]
fn the_phrase_alone_reaches_the_owners_objects() {
    let cluster = Cluster::start();
    let (alice, bob, carol) =
        (cluster.person("alice"), cluster.person("bob"), cluster.person("carol"));
    alice.put("chart", "first");
    alice.share("chart", &bob, &[]);

    let again = cluster.home("alice-again");
    let init = ["init", &cluster.address.to_string(), "--recover", "-"];
    again.pipe(&init, alice.ok(&["phrase"]).as_bytes()).exits(0);
    assert_eq!(again.ok(&["id"]), alice.ok(&["id"]));
    assert_eq!(again.ok(&["get", "chart"]), "first");
    again.put("chart", "second");
    again.share("chart", &carol, &["--write"]);
    assert_eq!(again.ok(&["ls"]), "chart");

    assert_eq!([&alice, &bob, &carol].map(|member| member.ok(&["get", "chart"])), ["second"; 3]);
    assert_eq!(alice.json(&["acl", "chart"])["members"].as_array().unwrap().len(), 2);
}
