//! One folder, and its calls made by hand.

use std::sync::Arc;

use ghostor_proto::crypto::SigningKey;
use ghostor_proto::segment::*;
use ghostor_proto::wire::*;
use ghostor_proto::*;
use ghostor_server::Settings;

use crate::support::hand::{Answer, Draft, Hand, seal};
use crate::support::noise;
use crate::support::rig::{Rig, easy_settings};

pub const BLOCK: u64 = BLOCK_BYTES as u64;
/// The blocks of the largest segment. One of a rig's tokens buys two of those.
pub const FULL: u32 = 256;
/// The fewest blocks that get a blob of their own.
pub const FILED: u32 = 5;

#[derive(Clone)]
pub struct Sample {
    pub name: SegmentName,
    pub bytes: Vec<u8>,
}

impl Sample {
    pub fn of(blocks: u32) -> Self {
        let (name, mut bytes) = (SegmentName::generate(), noise(blocks as usize * BLOCK_BYTES));
        bytes[..32].copy_from_slice(&name.0);
        Self { name, bytes }
    }

    pub fn blocks(&self, first: u32, count: u32) -> Blocks {
        Blocks { segment: self.name, first, count }
    }

    pub fn whole(&self) -> Blocks {
        self.blocks(0, (self.bytes.len() / BLOCK_BYTES) as u32)
    }
}

pub fn list(add: &[&Sample], drop: &[&Sample]) -> SegmentList {
    let names = |samples: &[&Sample]| samples.iter().map(|sample| sample.name).collect();
    SegmentList { add: names(add), drop: names(drop) }
}

pub fn usage(held_blocks: u32, loose_blocks: u32) -> Usage {
    Usage { held: u64::from(held_blocks) * BLOCK, loose: u64::from(loose_blocks) * BLOCK }
}

#[track_caller]
pub fn assert_invalid<T: std::fmt::Debug>(answer: Answer<T>, cause: &str) {
    crate::assert_matches!(answer, Err(Rejection::Invalid(why)) if why.contains(cause));
}

pub async fn collect(rig: &Rig) {
    rig.backend().server.upkeep.collect_garbage().await.unwrap();
}

pub struct Scene {
    pub hand: Hand,
    pub owner: OwnerKeys,
    pub keys: ObjectKeys,
    pub write: SigningKey,
    pub view: OpenReply,
}

impl Scene {
    pub async fn start() -> (Arc<Rig>, Self) {
        Self::with(|_| {}).await
    }

    pub async fn with(tune: impl FnOnce(&mut Settings)) -> (Arc<Rig>, Self) {
        let mut settings = easy_settings();
        tune(&mut settings);
        let rig = Rig::with(settings, true).await;
        let scene = Self::at(rig.hand().await).await;
        (rig, scene)
    }

    /// A new folder with one token of credit.
    pub async fn at(hand: Hand) -> Self {
        let owner = Seed::generate().folder_keys(hand.server.id(), &"files".parse().unwrap());
        Self::of(hand, owner).await
    }

    pub async fn of(mut hand: Hand, owner: OwnerKeys) -> Self {
        let view = hand.open(owner.object()).await;
        let (mut create, keys) = creation(&view, &owner, None);
        create.submit.tokens.push(hand.token().await);
        assert_eq!(hand.enter(&create).await.unwrap().outcome, Outcome::Applied);
        let (view, write) = (hand.open(owner.object()).await, keys.write.clone().unwrap());
        Self { hand, owner, keys, write, view }
    }

    pub async fn usage(&mut self) -> Usage {
        self.look().await.segments.unwrap()
    }

    pub async fn look(&mut self) -> &OpenReply {
        self.view = self.hand.open(self.owner.object()).await;
        &self.view
    }

    pub fn order(&self, sample: &Sample, room: Room) -> SegmentOrder {
        let Opened { server, object, .. } = *self.view.statement.claim();
        SegmentOrder { server, object, name: sample.name, content: segment_id(&sample.bytes), room }
    }

    pub fn upload(&self, sample: &Sample, room: Room) -> PutSegment {
        PutSegment { order: self.write.sign(self.order(sample, room)), tokens: vec![] }
    }

    pub async fn try_put(&mut self, sample: &Sample, room: Room) -> Answer<Usage> {
        Ok(self.hand.call(&self.upload(sample, room), &sample.bytes).await?.usage)
    }

    pub async fn put(&mut self, blocks: u32) -> Sample {
        let sample = Sample::of(blocks);
        self.try_put(&sample, Room::Allowance).await.unwrap();
        sample
    }

    pub async fn hold(&mut self, blocks: u32) -> Sample {
        let sample = self.put(blocks).await;
        self.commit(&[&sample], &[]).await;
        sample
    }

    /// A COMMIT on the condition of the present version, with its PREPARE entered.
    pub async fn draft(&mut self, list: SegmentList) -> Draft {
        let expected = self.look().await.version;
        let prepare = self.hand.prepare(&self.view, &self.write).await;
        let (manifest, root) = seal(&self.keys.object, b"root");
        let content = (manifest.of_folder(Some(list.digest())), root);
        let commit = |manifest| Operation::Commit { prepare, manifest, expected };
        Draft::writing(&self.view, &self.write, content, commit)
            .edited(|submit| submit.segments = Some(list))
    }

    pub async fn enter(&mut self, draft: &Draft) -> Answer<Outcome> {
        Ok(self.hand.enter(draft).await?.outcome)
    }

    pub async fn commit(&mut self, add: &[&Sample], drop: &[&Sample]) {
        let draft = self.draft(list(add, drop)).await;
        assert_eq!(self.enter(&draft).await, Ok(Outcome::Applied));
    }

    /// Changes all keys, as a revocation does.
    pub async fn rotate(&mut self) {
        let before = self.look().await.statement.claim().header;
        let (header, keys) = Header::seal(&self.owner, before, &Acl::new()).unwrap();
        let set_acl = Draft::set_acl(&self.view, &self.owner.signing, header);
        assert_eq!(self.enter(&set_acl).await, Ok(Outcome::Applied));
        (self.write, self.keys) = (keys.write.clone().unwrap(), keys);
        self.look().await;
    }

    pub async fn delete(&mut self) {
        let removes = self.look().await.manifest.as_ref().unwrap().manifest.digest();
        let delete = Draft::new(&self.view, &self.owner.signing, Operation::Delete { removes });
        assert_eq!(self.enter(&delete).await, Ok(Outcome::Applied));
    }

    pub fn read_order(&self, ranges: &[Blocks]) -> ReadOrder {
        let Opened { server, object, header, .. } = *self.view.statement.claim();
        ReadOrder { server, object, header: header.unwrap(), ranges: ranges.into() }
    }

    pub fn reading(&self, ranges: &[Blocks]) -> ReadSegments {
        ReadSegments { order: self.keys.read.sign(self.read_order(ranges)) }
    }

    pub async fn read(&mut self, ranges: &[Blocks]) -> Answer<Vec<Option<Vec<u8>>>> {
        let (reply, mut body) = self.hand.fetch(&self.reading(ranges), &[]).await?;
        assert_eq!(reply.present.len(), ranges.len());
        let mut found = Vec::new();
        for (range, is_present) in ranges.iter().zip(reply.present) {
            found.push(match is_present {
                true => Some(body.exactly(range.byte_len() as usize).await.unwrap().to_vec()),
                false => None,
            });
        }
        body.finish(0).await.unwrap();
        Ok(found)
    }

    /// Whether it can be read. If so, it must have its own bytes.
    pub async fn has(&mut self, sample: &Sample) -> bool {
        let found = self.read(&[sample.whole()]).await.unwrap().remove(0);
        assert!(found.as_ref().is_none_or(|bytes| *bytes == sample.bytes));
        found.is_some()
    }
}

pub fn creation(view: &OpenReply, owner: &OwnerKeys, list: Option<Hash>) -> (Draft, ObjectKeys) {
    let (signed, keys) = Header::seal(owner, view.statement.claim().header, &Acl::new()).unwrap();
    let (header, (manifest, root)) = (signed.claim().summary(), seal(&keys.object, b"root"));
    let create = |manifest| Operation::Create { header, manifest };
    let draft = Draft::writing(view, &owner.signing, (manifest.of_folder(list), root), create);
    (draft.edited(|submit| submit.header = Some(signed)), keys)
}
