//! Checks a server's folder against its own signatures. Collection is paused meanwhile, so all but
//! an object's current state stands still, and that is read in one transaction.

mod segments;

use std::collections::HashMap;
use std::io;

use anyhow::{Context, Result, ensure};
use ghostor_proto::changes::{ChangeList, MAX_TAGS, TAGS_PER_PAGE, beside_the_list};
use ghostor_proto::content::ContentId;
use ghostor_proto::{
    Chain, CheckedHeader, CheckedManifest, Entry, Epoch, Format, Hash, Head, ObjectId, Seq,
};

use super::Damage;
use super::inspector::{Inspector, wait};
use super::messages::{Outbox, Reply};
use crate::error::{Error, StoreError};
use crate::records::rows::{Content, Part, StoredHeader, StoredManifest};
use crate::records::{Transaction, keys};

struct Scrub<'a> {
    inspector: &'a Inspector,
    outbox: &'a Outbox,
    floor: Epoch,
    sealed: Epoch,
}

/// An object's last entry and what that names. A row that cannot be read is a finding.
struct Current {
    last: Entry,
    header: Result<StoredHeader, StoreError>,
    live: Option<(Result<StoredManifest, StoreError>, Result<Content, StoreError>)>,
}

pub fn run(inspector: &Inspector, outbox: &Outbox) -> Result<(), Error> {
    for problem in inspector.store.records().damage()? {
        outbox.send(Reply::Damage(Damage::in_records(&problem)))?;
    }
    let (floor, sealed) = wait(inspector.history.timeline.kept_epochs())?.into_inner();
    let scrub = Scrub { inspector, outbox, floor, sealed };
    scrub.checkpoints()?;
    for epoch in (floor.0 + 1..=sealed.0).map(Epoch) {
        let checked = scrub.change_list(epoch);
        scrub.report(None, checked.with_context(|| format!("the change list of epoch {epoch}")))?;
    }
    // From three tables, so that an object is not overlooked because one of its rows is lost.
    let (mut after, mut next) = (None, HashMap::new());
    loop {
        for table in keys::OBJECT_TABLES {
            if next
                .get(&table)
                .is_none_or(|found: &Option<ObjectId>| found.is_some() && *found == after)
            {
                let row =
                    inspector.store.records().scan(keys::objects_after(table, after), 1)?.pop();
                next.insert(table, row.map(|(key, _)| keys::object_at_start(&key)).transpose()?);
            }
        }
        let Some(object) = next.values().flatten().min_by_key(|id| *id.as_bytes()) else {
            return Ok(());
        };
        scrub.object(*after.insert(*object))?;
    }
}

impl Scrub<'_> {
    fn report(&self, object: Option<ObjectId>, checked: Result<()>) -> Result<(), Error> {
        let Err(problem) = checked else { return Ok(()) };
        // A store that is away says nothing about what it holds.
        let is_away = problem.downcast_ref().is_some_and(StoreError::is_away)
            || problem
                .downcast_ref()
                .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::NotConnected);
        if is_away {
            return Err(Error::setup(problem.root_cause().to_string()));
        }
        self.outbox.send(Reply::Damage(Damage::new(object, format!("{problem:#}"))))
    }

    fn checkpoints(&self) -> Result<(), Error> {
        let mut previous = Some(Hash::ZERO);
        for epoch in (0..=self.sealed.0).map(Epoch) {
            let expected = previous.take();
            let mut check = || {
                let sealed =
                    self.inspector.store.settled(&keys::sealed(epoch))?.context("missing")?;
                let checkpoint = self.inspector.server.check(&sealed.checkpoint)?;
                previous = Some(checkpoint.digest());
                let follows = expected.is_none_or(|hash| hash == checkpoint.previous);
                ensure!(follows && checkpoint.epoch == epoch, "it does not follow the one before");
                ensure!(checkpoint.root == sealed.map.root, "it is not of its map");
                Ok(())
            };
            self.report(None, check().with_context(|| format!("the checkpoint of epoch {epoch}")))?;
        }
        Ok(())
    }

    fn change_list(&self, epoch: Epoch) -> Result<()> {
        let prove = |epoch| self.inspector.history.prove(beside_the_list(), epoch);
        let (before, own) = (prove(Epoch(epoch.0 - 1))?, prove(epoch)?);
        if own.proof.has_new_seal(own.checkpoint.claim(), &before.proof) {
            let pages = self
                .inspector
                .store
                .scan_settled(keys::change_pages_in(epoch), MAX_TAGS / TAGS_PER_PAGE)?;
            let list = ChangeList::gather(epoch, pages.iter().map(|(_, page)| page));
            let is_whole =
                !pages.is_empty() && own.proof.shows(own.checkpoint.claim(), list.seal());
            ensure!(is_whole, "it is not the one that was signed");
        }
        Ok(())
    }

    fn object(&self, object: ObjectId) -> Result<(), Error> {
        self.outbox.send(Reply::Progress { objects: 1, bytes: 0 })?;
        let report = |checked| self.report(Some(object), checked);
        let current = match wait(self.inspector.store.look(move |txn| current(txn, object))) {
            Ok(current) => current,
            Err(error) => return report(Err(error).context("its last entry")),
        };
        report(self.history(object, current.last.head()).context("its history"))?;
        if let Some((Ok(StoredManifest(installed)), _)) = &current.live
            && installed.manifest.folder.is_some()
        {
            self.folder(object)?;
        }
        let (id, content) = match self.signed_content(object, current) {
            Ok(Some(found)) => found,
            other => return report(other.map(drop)),
        };
        let stored = match content {
            Content::Inline(chunk) => ContentId::of_part(&chunk).0,
            Content::Parts(parts) if parts.iter().all(Part::is_possible) => {
                for part in &parts {
                    report(self.part(part).with_context(|| format!("content/{}", part.blob)))?;
                    self.outbox.send(Reply::Progress { objects: 0, bytes: part.id.len })?;
                }
                let ids: Vec<_> = parts.iter().map(|part| part.id).collect();
                return report(same_content(ContentId::of_parts(&ids), id));
            }
            Content::Parts(_) => {
                return report(Err(anyhow::anyhow!("its list of parts is damaged")));
            }
        };
        self.outbox.send(Reply::Progress { objects: 0, bytes: stored.len })?;
        report(same_content(stored, id))
    }

    /// Replays what is kept of the chain, and proves its head at the end of each epoch.
    fn history(&self, object: ObjectId, tip: Head) -> Result<()> {
        let (store, server) = (&self.inspector.store, &self.inspector.server);
        let entry = |seq: Seq| {
            let read = || -> Result<Entry> {
                let stored = store.settled(&keys::entry(object, seq))?.context("missing")?;
                Ok(server.check(&stored.0)?.clone())
            };
            read().with_context(|| format!("entry {seq}"))
        };
        let anchor = self.proven_head(object, self.floor)?;
        let anchor = anchor.map(|head| entry(head.seq)).transpose()?;
        let mut chain = Chain::resume(server.id(), object, anchor.as_ref());
        let mut epoch = self.floor;
        while chain.head().is_none_or(|head| head.seq < tip.seq) {
            let next = entry(chain.head().map_or(Seq::FIRST, |head| head.seq.next()))?;
            if next.epoch > epoch {
                self.require_mapped(object, epoch, chain.head())?;
                epoch = next.epoch;
            }
            let (seq, due) = (next.seq, chain.append(next.epoch, &next.request));
            ensure!(due.as_ref() == Ok(&next), "entry {seq} does not follow the one before");
            // Without this row, a repeat of the request would get a false refusal.
            let place = store.settled(&keys::request(epoch, next.request.claim().digest()))?;
            ensure!(place.is_some_and(|place| place.0 == seq), "entry {seq} is not indexed");
        }
        ensure!(chain.head() == Some(tip), "it does not end at the last entry");
        [epoch, epoch.max(self.sealed)]
            .iter()
            .try_for_each(|at| self.require_mapped(object, *at, Some(tip)))
    }

    fn require_mapped(&self, object: ObjectId, epoch: Epoch, head: Option<Head>) -> Result<()> {
        let agrees = epoch > self.sealed || self.proven_head(object, epoch)? == head;
        ensure!(agrees, "the map of epoch {epoch} has another head");
        Ok(())
    }

    fn proven_head(&self, object: ObjectId, epoch: Epoch) -> Result<Option<Head>> {
        let prove = || -> Result<_> {
            let proven = self.inspector.history.prove(object, epoch)?;
            Ok(proven.proof.verify(proven.checkpoint.claim(), object)?)
        };
        prove().with_context(|| format!("the map of epoch {epoch}"))
    }

    /// The content as it was signed for and as it is stored, unless the object is deleted.
    fn signed_content(
        &self,
        object: ObjectId,
        current: Current,
    ) -> Result<Option<(ContentId, Content)>> {
        let state = current.last.state;
        let header = CheckedHeader::new(&current.header?.0, self.inspector.server.id(), object)?;
        ensure!(*header.summary() == state.header, "its header is not the current one");
        let Some((manifest, content)) = current.live else { return Ok(None) };
        let manifest = CheckedManifest::new(manifest?.0, &header)?;
        ensure!(Some(manifest.digest()) == state.manifest, "its manifest is not the current one");
        Ok(Some((manifest.content(), content?)))
    }

    fn part(&self, part: &Part) -> Result<()> {
        let blob = wait(self.inspector.blobs.read(part.blob, 0..part.blob_len()))?;
        let (stored_leaves, ciphertext) = blob.split_at(part.offset_of(0));
        let (id, leaves) = ContentId::of_part(ciphertext);
        let leaves_agree = leaves.iter().flat_map(|leaf| &leaf.0).eq(stored_leaves);
        ensure!(leaves_agree, "it does not match its hashes");
        same_content(id, part.id)
    }
}

fn same_content(stored: ContentId, signed: ContentId) -> Result<()> {
    ensure!(stored == signed, "the content is not what its writer signed");
    Ok(())
}

fn current(txn: &Transaction, object: ObjectId) -> Result<Current, StoreError> {
    let last = txn.require(&keys::tip(object))?.last;
    let last = txn.require(&keys::entry(object, last))?.0.claim().clone();
    let live = last.state.manifest.map(|_| {
        let content = keys::content(object, last.state.version);
        (txn.require(&keys::manifest_after(&last)), txn.require(&content))
    });
    Ok(Current { header: txn.require(&keys::header(object)), live, last })
}
