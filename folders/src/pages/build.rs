//! Writes a tree of pages, from nothing or from another tree and some edits.

use async_trait::async_trait;
use ghostor_proto::{Format, Hash};

use super::{Item, Link, MAX_PAGE_BYTES, MAX_PAGE_ITEMS, Page, Pages, encoded};
use crate::error::{Error, Result};
use crate::pieces::{Cargo, Packer, Piece, Reference};

/// Keeps a tree low whatever names are chosen.
const MIN_PAGE_ITEMS: usize = 16;
/// From there on, one item in so many ends its page.
const END_ONE_IN: u8 = 128;
/// Leaves room for the item that crosses it.
const FULL_PAGE_BYTES: usize = MAX_PAGE_BYTES as usize / 2;

/// Where pages go.
#[async_trait]
pub trait Sink: Send {
    async fn write(&mut self, page: Piece) -> Result<Reference>;
}

pub struct Packing<'a>(pub &'a mut Packer, pub Cargo);

#[async_trait]
impl Sink for Packing<'_> {
    async fn write(&mut self, page: Piece) -> Result<Reference> {
        self.0.add_plain(self.1, page).await
    }
}

/// Holds one unfinished page for each level.
pub struct Builder<T: Item> {
    leaf: Unfinished<T>,
    /// At each position, links to pages of that height.
    above: Vec<Unfinished<Link<T>>>,
}

struct Unfinished<V> {
    values: Vec<V>,
    bytes: usize,
}

impl<V: borsh::BorshSerialize> Unfinished<V> {
    const EMPTY: Self = Self { values: Vec::new(), bytes: 0 };

    /// Returns whether the page ends here. `mark` is the value as far as it decides that.
    fn add(&mut self, value: V, height: u8, mark: &[u8]) -> bool {
        self.bytes += borsh::object_length(&value).unwrap_or(0);
        self.values.push(value);
        let is_chosen =
            || Hash::of("folder-page-end", &[&[height], mark]).0[0].is_multiple_of(END_ONE_IN);
        self.values.len() == MAX_PAGE_ITEMS
            || self.bytes >= FULL_PAGE_BYTES
            || self.values.len() >= MIN_PAGE_ITEMS && is_chosen()
    }

    fn take(&mut self) -> Vec<V> {
        std::mem::replace(self, Self::EMPTY).values
    }
}

impl<T: Item> Default for Builder<T> {
    fn default() -> Self {
        Self { leaf: Unfinished::EMPTY, above: Vec::new() }
    }
}

impl<T: Item> Builder<T> {
    pub async fn push(&mut self, item: T, sink: &mut dyn Sink) -> Result<()> {
        let mark = if T::IS_SORTED { encoded(item.key()) } else { item.identity() };
        if self.leaf.add(item, 0, &mark) {
            let link = write(Page::Leaf(self.leaf.take()), sink).await?;
            self.push_link(link, sink).await?;
        }
        Ok(())
    }

    /// The item, if exactly one has been pushed.
    pub fn only_item(&self) -> Option<&T> {
        self.leaf.values.first().filter(|_| self.leaf.values.len() == 1 && self.above.is_empty())
    }

    /// `None` for no items.
    pub async fn finish(mut self, sink: &mut dyn Sink) -> Result<Option<Link<T>>> {
        if !self.leaf.values.is_empty() {
            let link = write(Page::Leaf(self.leaf.take()), sink).await?;
            self.push_link(link, sink).await?;
        }
        while let Some(lowest) = self.above.iter().position(|level| !level.values.is_empty()) {
            let mut links = self.above[lowest].take();
            if links.len() == 1 && self.above.iter().all(|level| level.values.is_empty()) {
                return Ok(links.pop());
            }
            let link = write(Page::Inner(links), sink).await?;
            self.push_link(link, sink).await?;
        }
        Ok(None)
    }

    async fn push_link(&mut self, mut link: Link<T>, sink: &mut dyn Sink) -> Result<()> {
        loop {
            let height = link.span.height;
            if self.above.len() <= height.into() {
                self.above.resize_with(usize::from(height) + 1, || Unfinished::EMPTY);
            }
            let mark = if T::IS_SORTED { encoded(&link.span.last) } else { link.span.id.0.into() };
            let level = &mut self.above[usize::from(height)];
            if !level.add(link, height + 1, &mark) {
                return Ok(());
            }
            link = write(Page::Inner(level.take()), sink).await?;
        }
    }

    /// Whether a page of this height would begin here.
    fn is_between_pages(&self, height: u8) -> bool {
        let mut below = self.above.iter().take(height.into());
        self.leaf.values.is_empty() && below.all(|level| level.values.is_empty())
    }
}

async fn write<T: Item>(page: Page<T>, sink: &mut dyn Sink) -> Result<Link<T>> {
    // What a reader would refuse is never written.
    let span = page.span().map_err(|rule| Error::Invalid(format!("over a limit: {rule}")))?;
    Ok(Link { page: sink.write(Piece::new(page.encode().into())).await?, span })
}

/// A key, and the item that it is to have.
pub type Edit<T> = (<T as Item>::Key, Option<T>);

/// The tree after these edits, whose keys must rise. It shares every page that it can.
pub async fn edit<T: Item>(
    pages: &Pages,
    tree: Option<&Link<T>>,
    edits: Vec<Edit<T>>,
    sink: &mut dyn Sink,
) -> Result<Option<Link<T>>> {
    let mut builder = Builder::default();
    let mut edits = edits.into_iter().peekable();
    let mut coming: Vec<Link<T>> = tree.cloned().into_iter().collect();
    while let Some(link) = coming.pop() {
        // The last page ended for want of items, so whatever follows belongs in it.
        let is_edited = edits.peek().is_some_and(|e| e.0 <= link.span.last || coming.is_empty());
        if !is_edited && builder.is_between_pages(link.span.height) {
            builder.push_link(link, sink).await?;
            continue;
        }
        let page = pages.load(&link).await?;
        match &*page {
            Page::Inner(children) => coming.extend(children.iter().rev().cloned()),
            Page::Leaf(items) => {
                for item in items {
                    let mut is_kept = true;
                    while let Some((key, new)) = edits.next_if(|(key, _)| key <= item.key()) {
                        is_kept = key != *item.key();
                        if let Some(new) = new {
                            builder.push(new, sink).await?;
                        }
                    }
                    if is_kept {
                        builder.push(item.clone(), sink).await?;
                    }
                }
            }
        }
    }
    for (_, new) in edits {
        if let Some(new) = new {
            builder.push(new, sink).await?;
        }
    }
    builder.finish(sink).await
}
