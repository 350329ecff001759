//! Goes through a tree's items in order, in bounded memory.

use std::sync::Arc;

use super::{Item, Link, Page, Pages};
use crate::error::Result;

const MOST_PAGES_AHEAD: usize = 32;

pub struct Cursor<T: Item> {
    pages: Pages,
    /// Each page on the way down, with the position of what comes next in it.
    stack: Vec<(Arc<Page<T>>, usize)>,
    /// Doubles with each read, so that a short look fetches little and a long one seldom waits.
    ahead: usize,
    /// What comes before this key is passed over.
    first: Option<T::Key>,
}

impl<T: Item> Cursor<T> {
    pub fn new(pages: &Pages, tree: Option<&Link<T>>) -> Self {
        Self::over(pages, Page::Inner(tree.cloned().into_iter().collect()))
    }

    pub fn from(pages: &Pages, tree: Option<&Link<T>>, first: T::Key) -> Self {
        Self { first: Some(first), ..Self::new(pages, tree) }
    }

    pub fn over(pages: &Pages, page: Page<T>) -> Self {
        Self { pages: pages.clone(), stack: vec![(Arc::new(page), 0)], ahead: 1, first: None }
    }

    /// After an error, it goes on behind the page that could not be read.
    pub async fn next(&mut self) -> Result<Option<T>> {
        self.next_unless(|_| false).await
    }

    /// Passes over each item, and each whole page unfetched, for whose sum `skip` is true.
    pub async fn next_unless(&mut self, mut skip: impl FnMut(T::Sum) -> bool) -> Result<Option<T>> {
        while let Some((page, next)) = self.stack.last_mut() {
            let position = *next;
            *next += 1;
            if position >= page.len() {
                self.stack.pop();
                continue;
            }
            let page = page.clone();
            let is_early = |key: &T::Key| self.first.as_ref().is_some_and(|first| key < first);
            match &*page {
                Page::Leaf(items) if is_early(items[position].key()) => {}
                Page::Inner(links) if is_early(&links[position].span.last) => {}
                Page::Leaf(items) if skip(items[position].sum()) => {}
                Page::Leaf(items) => return Ok(Some(items[position].clone())),
                Page::Inner(links) if skip(links[position].span.sum) => {}
                Page::Inner(links) => self.descend(&links[position..]).await?,
            }
        }
        Ok(None)
    }

    async fn descend(&mut self, coming: &[Link<T>]) -> Result<()> {
        let count = if self.pages.remembers(&coming[0]) {
            1
        } else {
            self.ahead = (self.ahead * 2).min(MOST_PAGES_AHEAD * 2);
            Pages::batch_len(coming).min(self.ahead / 2)
        };
        let first = self.pages.load_many(&coming[..count]).await?.into_iter().next();
        self.stack.extend(first.transpose()?.map(|page| (page, 0)));
        Ok(())
    }
}
