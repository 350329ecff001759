//! A table whose newest items lie in the root, so that most commits write no page of it.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::Result;
use crate::pages::{Builder, Cursor, Item, Link, Pages, Rule, Sink, edit, require};

/// A commit that only turns the root may leave more than it should there, but never this many.
const MAX_RECENT: usize = 1 << 15;

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Shelf<T: Item> {
    #[borsh(bound(serialize = "", deserialize = ""))]
    paged: Option<Link<T>>,
    recent: Vec<T>,
}

impl<T: Item> Default for Shelf<T> {
    fn default() -> Self {
        Self { paged: None, recent: Vec::new() }
    }
}

impl<T: Item> Shelf<T> {
    /// From items in any order, none of them on a page yet.
    pub fn of(recent: Vec<T>) -> Self {
        Self { paged: None, recent }
    }

    pub fn len(&self) -> u64 {
        self.paged.as_ref().map_or(0, |link| link.span.count) + self.recent.len() as u64
    }

    /// Sums that add up to that of the whole.
    pub fn sums(&self) -> impl Iterator<Item = T::Sum> {
        self.paged.iter().map(|link| link.span.sum).chain(self.recent.iter().map(T::sum))
    }

    pub fn add(&mut self, items: impl IntoIterator<Item = T>) {
        self.recent.extend(items);
    }

    /// Moves the recent items to pages, if there are more than `most`. If a page is damaged they
    /// stay, so that the folder can be written for a good while yet.
    pub async fn tidy(&mut self, most: usize, pages: &Pages, sink: &mut dyn Sink) -> Result<()> {
        if self.recent.len() > most {
            let mut items = self.recent.clone();
            items.sort_by(|a, b| a.key().cmp(b.key()));
            items.dedup_by(|a, b| a.key() == b.key());
            let edits = items.into_iter().map(|item| (item.key().clone(), Some(item))).collect();
            match edit(pages, self.paged.as_ref(), edits, sink).await {
                Err(error) if error.is_unreadable() => {}
                paged => *self = Self { paged: paged?, recent: Vec::new() },
            }
        }
        Ok(())
    }

    /// Writes the pages anew, so that the segments with the old ones can go. The recent items, whose
    /// keys must follow theirs, go along: a tidying could not read the new pages yet.
    pub async fn copy_pages(&mut self, pages: &Pages, sink: &mut dyn Sink) -> Result<()> {
        if self.paged.is_none() {
            return Ok(());
        }
        let (mut old, mut new) = (Cursor::new(pages, self.paged.as_ref()), Builder::default());
        while let Some(item) = old.next().await? {
            new.push(item, sink).await?;
        }
        for item in std::mem::take(&mut self.recent) {
            new.push(item, sink).await?;
        }
        self.paged = new.finish(sink).await?;
        Ok(())
    }

    pub async fn get(&self, pages: &Pages, key: &T::Key) -> Result<Option<T>> {
        Ok(self.get_many(pages, std::slice::from_ref(key)).await?.pop())
    }

    /// The keys must rise.
    pub async fn get_many(&self, pages: &Pages, keys: &[T::Key]) -> Result<Vec<T>> {
        let is_wanted = |item: &&T| keys.binary_search(item.key()).is_ok();
        let mut found: Vec<T> = self.recent.iter().filter(is_wanted).cloned().collect();
        let is_open = |key: &&T::Key| !found.iter().any(|item| item.key() == *key);
        let rest: Vec<T::Key> = keys.iter().filter(is_open).cloned().collect();
        found.extend(pages.get_many(self.paged.as_ref(), &rest).await?);
        Ok(found)
    }

    /// Those on pages by their keys, and then the recent ones as they came.
    pub async fn all(&self, pages: &Pages) -> Result<Vec<T>> {
        let (mut all, mut paged) = (Vec::new(), Cursor::new(pages, self.paged.as_ref()));
        while let Some(item) = paged.next().await? {
            all.push(item);
        }
        all.extend(self.recent.iter().cloned());
        Ok(all)
    }

    pub fn check(&self) -> Result<(), Rule> {
        require(self.recent.len() <= MAX_RECENT, "the root is too large")?;
        self.paged.iter().try_for_each(Link::check)?;
        self.recent.iter().try_for_each(T::check)?;
        require(self.len() <= T::MAX_COUNT, "a list is too long")
    }
}
