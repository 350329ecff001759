//! A file's content: what the folder has, with this device's writes laid over it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use ghostor_folders::Content;
use ghostor_proto::crypto::random;

use crate::spool::Record;

/// Clones are cheap, and do not see each other's later writes.
#[derive(Clone)]
pub struct Rope {
    pub stored: Content,
    pub size: u64,
    /// By where they start. None overlap, and they cover all past the end of what is stored.
    pub patches: Arc<BTreeMap<u64, Patch>>,
    pub moment: Moment,
}

/// One state of one file that is being changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    file: [u8; 8],
    /// Counts the changes.
    count: u64,
}

#[derive(Clone)]
pub struct Patch {
    pub len: u64,
    /// A record, and how far into it the patch begins. Zeros have none.
    pub source: Option<(Record, u32)>,
    /// The count of the change that made it.
    made: u64,
}

pub enum Stretch {
    Stored(Range<u64>),
    Patched(Patch),
}

impl Rope {
    pub fn of(stored: Content) -> Self {
        let moment = Moment { file: random(), count: 0 };
        Self { size: stored.size().bytes, stored, patches: Arc::default(), moment }
    }

    /// If nothing has changed it.
    pub fn as_stored(&self) -> Option<&Content> {
        (self.patches.is_empty() && self.size == self.stored.size().bytes).then_some(&self.stored)
    }

    pub fn patch(&mut self, start: u64, len: u64, source: Option<(Record, u32)>) {
        if start > self.size {
            self.resize(start);
        }
        self.moment.count += 1;
        self.clear(start..start + len);
        Arc::make_mut(&mut self.patches)
            .insert(start, Patch { len, source, made: self.moment.count });
        self.size = self.size.max(start + len);
    }

    pub fn resize(&mut self, size: u64) {
        if size > self.size {
            return self.patch(self.size, size - self.size, None);
        }
        self.moment.count += 1;
        self.clear(size..self.size);
        self.size = size;
        if size == 0 {
            self.stored = Content::Empty;
        }
    }

    /// The patches that are newer than `earlier`, if that is a state of this very file.
    pub fn since(&self, earlier: Moment) -> Option<impl Iterator<Item = (&u64, &Patch)>> {
        let is_ours = earlier.file == self.moment.file && earlier.count <= self.moment.count;
        is_ours.then(|| self.patches.iter().filter(move |(_, patch)| patch.made > earlier.count))
    }

    /// The folder now has the state `sent` as `content`, so only later writes need be kept.
    pub fn rebase(&mut self, sent: Moment, content: &Content) {
        let Some(newer) = self.since(sent) else { return };
        let newer = newer.map(|(start, patch)| (*start, patch.clone())).collect();
        (self.stored, self.patches) = (content.clone(), Arc::new(newer));
    }

    /// The first position from `start` on that may differ from what is stored.
    pub fn next_change(&self, start: u64) -> u64 {
        let patched = self.overlapping(start..u64::MAX).next().map(|(at, _)| *at);
        let cut = (self.size != self.stored.size().bytes).then_some(self.size);
        patched.into_iter().chain(cut).min().map_or(u64::MAX, |at| at.max(start))
    }

    /// The range is cut off at the end.
    pub fn stretches(&self, range: Range<u64>) -> Vec<Stretch> {
        let (mut at, end, mut all) = (range.start, range.end.min(self.size), Vec::new());
        for (&start, patch) in self.overlapping(at..end) {
            all.extend((start > at).then_some(Stretch::Stored(at..start)));
            let part = patch.part(at.saturating_sub(start)..patch.len.min(end - start));
            at = at.max(start) + part.len;
            all.push(Stretch::Patched(part));
        }
        all.extend((at < end).then_some(Stretch::Stored(at..end)));
        all
    }

    fn overlapping(
        &self,
        Range { start, end }: Range<u64>,
    ) -> impl Iterator<Item = (&u64, &Patch)> {
        let before = self.patches.range(..start).next_back().filter(|(at, p)| *at + p.len > start);
        before
            .into_iter()
            .chain(self.patches.range(start..))
            .take_while(move |(at, _)| **at < end && start < end)
    }

    fn clear(&mut self, range: Range<u64>) {
        let hit = Vec::from_iter(self.overlapping(range.clone()).map(|(start, _)| *start));
        for start in hit {
            let patches = Arc::make_mut(&mut self.patches);
            let Some(patch) = patches.remove(&start) else { continue };
            if start < range.start {
                patches.insert(start, patch.part(0..range.start - start));
            }
            if start + patch.len > range.end {
                patches.insert(range.end, patch.part(range.end - start..patch.len));
            }
        }
    }
}

impl Patch {
    fn part(&self, Range { start, end }: Range<u64>) -> Self {
        let source = self.source.clone().map(|(record, skip)| (record, skip + start as u32));
        Self { len: end - start, source, made: self.made }
    }
}
