//! Running a change's steps on the newest root, until one attempt wins.

use std::sync::Arc;

use tokio::time::Instant;

use super::{Change, Condition, Reach, Saved};
use crate::commit::Segments;
use crate::error::{Error, Result};
use crate::pages::Packing;
use crate::pieces::Cargo;
use crate::pruning::Sweep;
use crate::root::{Base, Root};
use crate::tip::Tip;
use crate::tree::Node;
use crate::writing::draft::Draft;

const MOST_UNSAVED_BYTES: u64 = 256 << 20;
/// New content leaves this much credit unused. Removing a small file takes room before it frees
/// any, so without that a full folder could not be emptied one file at a time.
const HEADROOM_BYTES: u32 = 128 << 10;
/// With more steps, an attempt takes too long to win a race.
const MANY_STEPS: usize = 64;

impl Change {
    pub(super) async fn commit_up_to(&mut self, reach: Reach) -> Result<Saved> {
        // Before the root is read, so that rivals have less time to get in between.
        if let Some(uploader) = &mut self.uploader {
            if matches!(reach, Reach::All | Reach::AllAndThin) {
                // A put that failed may have left cuts behind, which a rescue would take up.
                uploader.start_afresh();
            }
            uploader.packer.flush().await?;
        }
        loop {
            let is_slow = self.steps.len() > MANY_STEPS || reach != Reach::All;
            let base = self.committer.begin(is_slow).await?;
            self.rescue(&base.root).await?;
            if let Some(saved) = self.attempt(&base, reach).await? {
                return Ok(saved);
            }
        }
    }

    /// Makes sure that every segment to which a step refers is still held.
    async fn rescue(&mut self, root: &Root) -> Result<()> {
        let Some(uploader) = &mut self.uploader else { return Ok(()) };
        uploader.holdings.move_to(root).await?;
        let gone = uploader.holdings.gone_count();
        let safe = match self.rescued {
            _ if gone == 0 => self.steps.len(),
            (steps, gone_then) if gone_then == gone => steps,
            _ => 0,
        };
        for step in &mut self.steps[safe..] {
            if let Some((path, content)) = step.upload() {
                *content = uploader.rescue(content).await.map_err(|error| match error {
                    Error::Unreadable { .. } => Error::PrunedMeanwhile(path.clone()),
                    other => other,
                })?;
            }
        }
        self.rescued = (self.steps.len(), gone);
        Ok(())
    }

    async fn attempt(&mut self, base: &Base, reach: Reach) -> Result<Option<Saved>> {
        let pages = self.committer.pages.clone();
        let mut next = Root { before_copy: None, ..base.successor() };
        let mut made = Vec::new();
        if reach != Reach::SegmentsOnly {
            next.set_top(self.run_steps(&base.root, &mut made).await?);
            next.retention = self.retention.unwrap_or(next.retention);
        }
        let (mut add, mut are_ahead) = (Vec::new(), reach == Reach::SegmentsOnly);
        if let Some(uploader) = &mut self.uploader {
            add = uploader.packer.flush().await?;
            are_ahead |= reach == Reach::StepsSoFar && uploader.is_within_a_file();
            let mut books = Packing(&mut self.committer.packer, Cargo::Books);
            next.index.add(uploader.holdings.new_items(), &pages, &mut books).await?;
        }
        next.set_upload(self.committer.writer, are_ahead);
        let is_unchanged = add.is_empty()
            && next.current == base.root.current
            && (next.retention, &next.uploads) == (base.root.retention, &base.root.uploads);

        let committed = match reach {
            Reach::AllAndThin => Sweep::with(&mut self.committer, base, next, &add).await?,
            _ if is_unchanged => Some(base.clone()),
            _ => {
                let headroom = if add.is_empty() { 0 } else { HEADROOM_BYTES };
                let segments = Segments { add: &add, are_ahead, drop: &[], headroom };
                self.committer.swap(base, next, segments).await?
            }
        };
        let Some(base) = committed.map(Arc::new) else { return Ok(None) };
        if let Some(uploader) = &mut self.uploader {
            uploader.packer.committed();
            uploader.holdings.committed(base.root.clone(), &add);
        }
        if reach != Reach::SegmentsOnly {
            self.steps.clear();
            self.rescued = (0, 0);
        }
        (self.saved_at, self.has_saved) = (Instant::now(), are_ahead);
        self.save_after_bytes = (self.save_after_bytes * 2).min(MOST_UNSAVED_BYTES);
        Ok(Some(Saved { tip: Tip { base, pages }, made }))
    }

    async fn run_steps(&mut self, root: &Root, made: &mut Vec<bool>) -> Result<Node> {
        let pages = &self.committer.pages;
        for (path, condition) in &self.conditions {
            let found = root.current.top.find(pages, path).await?;
            if found.map_or(Condition::Absent, |node| Condition::Is(node.id())) != *condition {
                return Err(Error::ConditionFailed(path.clone()));
            }
        }
        let mut draft = Draft::new(pages, root);
        for step in &self.steps {
            made.push(draft.apply(step).await?);
        }
        draft.write(&mut Packing(&mut self.committer.packer, Cargo::Tree)).await
    }
}
