//! Where the folder holds each piece, so that a writer stores none twice. Readers never need it.
//!
//! New pieces land all over a sorted table, so it is kept as a few runs that are never edited, and
//! runs of a like size are merged. An item may be stale; it counts only if its segment is held.

use borsh::{BorshDeserialize, BorshSerialize};
use futures_util::future::join_all;

use crate::error::Result;
use crate::pages::{Builder, Cursor, Item, Link, Page, Pages, Rule, Sink, require};
use crate::pieces::Place;

const MOST_RECENT: usize = 32;
const RUNS_MERGED: u64 = 4;
const MAX_RUNS: usize = 128;

/// A piece's hash under the folder's secret. The server sees which pages a writer reads, and with
/// plain hashes that would tell it some bits of each.
pub type Tag = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Indexed {
    pub tag: Tag,
    pub place: Place,
}

impl Item for Indexed {
    type Key = Tag;
    type Sum = ();
    const LABEL: &'static str = "folder-index";
    const MAX_COUNT: u64 = 1 << 32;

    fn key(&self) -> &Tag {
        &self.tag
    }

    fn sum(&self) {}
}

#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Index {
    /// The oldest first.
    pub runs: Vec<Link<Indexed>>,
    pub recent: Vec<Indexed>,
}

impl Index {
    pub fn len(&self) -> u64 {
        self.runs.iter().map(|run| run.span.count).sum::<u64>() + self.recent.len() as u64
    }

    /// The tags must rise. A run that cannot be read costs room, and stops no writer.
    pub async fn find(&self, pages: &Pages, tags: &[Tag]) -> Result<Vec<Indexed>> {
        let mut found = Vec::new();
        let look_ups: Vec<_> =
            self.runs.iter().map(|run| pages.get_many(Some(run), tags)).collect();
        for in_run in join_all(look_ups).await {
            match in_run {
                Err(error) if error.is_unreadable() => {}
                in_run => found.extend(in_run?),
            }
        }
        found.extend(self.recent.iter().filter(|item| tags.binary_search(&item.tag).is_ok()));
        Ok(found)
    }

    pub async fn add(
        &mut self,
        new: Vec<Indexed>,
        pages: &Pages,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        self.recent.extend(new);
        if self.recent.len() <= MOST_RECENT {
            return Ok(());
        }
        let tier = |count: u64| count.ilog(RUNS_MERGED);
        let (mut count, mut merged) = (self.recent.len() as u64, Vec::new());
        loop {
            let own = tier(count);
            let is_like = |run: &Link<Indexed>| tier(run.span.count) == own;
            if self.runs.iter().filter(|run| is_like(run)).count() + 1 < RUNS_MERGED as usize {
                break;
            }
            let like: Vec<_> = self.runs.extract_if(.., |run| is_like(run)).collect();
            count += like.iter().map(|run| run.span.count).sum::<u64>();
            merged.splice(..0, like);
        }
        if self.runs.len() >= MAX_RUNS / 2 {
            merged.splice(..0, self.runs.drain(..));
        }
        let part = Self { runs: merged, recent: std::mem::take(&mut self.recent) };
        self.runs.extend(part.into_one_run(pages, sink, Some).await?);
        Ok(())
    }

    /// `relocate` says where each piece is now, if anywhere. Of equal tags the newest stays.
    pub async fn into_one_run(
        self,
        pages: &Pages,
        sink: &mut dyn Sink,
        relocate: impl Fn(Place) -> Option<Place> + Send + Sync,
    ) -> Result<Option<Link<Indexed>>> {
        let mut sources = self.sources(pages);
        let mut heads = Vec::new();
        for source in &mut sources {
            heads.push(next_readable(source).await?);
        }
        let mut run = Builder::default();
        while let Some(tag) = heads.iter().flatten().map(|item| item.tag).min() {
            let mut newest = None;
            for (head, source) in heads.iter_mut().zip(&mut sources) {
                while let Some(item) = head.filter(|item| item.tag == tag) {
                    newest = relocate(item.place).or(newest);
                    *head = next_readable(source).await?;
                }
            }
            if let Some(place) = newest {
                run.push(Indexed { tag, place }, sink).await?;
            }
        }
        run.finish(sink).await
    }

    pub async fn each_tag(&self, pages: &Pages, mut visit: impl FnMut(&Tag) + Send) -> Result<()> {
        for mut source in self.sources(pages) {
            while let Some(item) = next_readable(&mut source).await? {
                visit(&item.tag);
            }
        }
        Ok(())
    }

    fn sources(&self, pages: &Pages) -> Vec<Cursor<Indexed>> {
        let mut recent = self.recent.clone();
        recent.sort_by_key(|item| item.tag);
        let runs = self.runs.iter().map(|run| Cursor::new(pages, Some(run)));
        runs.chain([Cursor::over(pages, Page::Leaf(recent))]).collect()
    }

    pub fn check(&self) -> Result<(), Rule> {
        let fits = self.runs.len() <= MAX_RUNS && self.recent.len() <= MOST_RECENT;
        require(fits, "the root is too large")?;
        self.runs.iter().try_for_each(Link::check)
    }
}

async fn next_readable(source: &mut Cursor<Indexed>) -> Result<Option<Indexed>> {
    loop {
        match source.next().await {
            Err(error) if error.is_unreadable() => {}
            next => return next,
        }
    }
}
