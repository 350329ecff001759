//! Goes through a directory in the order of names, each directory before what is in it.

use std::collections::HashSet;
use std::sync::Arc;

use crate::error::{Error, Problem, Result};
use crate::pages::{Link, Page, Pages};
use crate::path::FolderPath;
use crate::tree::{Child, Node};

const PREFETCHED_ENTRIES: u64 = 16_384;
const PREFETCHED_BYTES: u64 = 4 << 20;
/// Of the pages that are open on the way down to one entry.
const MAX_OPEN_BYTES: usize = 32 << 20;
/// A directory may stand in a tree more than once, as after a restore. One that stands twice in
/// its parent, and that in its own, and so on, would make a few pages into endless work.
const FREE_ENTRIES: u64 = 1 << 16;
const MOST_TIMES_STORED: u64 = 16;
pub const ENDLESS: Problem = Problem::Malformed("a small tree repeats itself to a huge one");

pub struct Walk {
    pages: Pages,
    is_recursive: bool,
    stack: Vec<Frame>,
}

struct Frame {
    directory: Arc<FolderPath>,
    page: Arc<Page<Child>>,
    next: usize,
    /// With those of the frames under it.
    bytes: usize,
}

impl Walk {
    pub async fn new(
        pages: &Pages,
        path: &FolderPath,
        directory: &Node,
        is_recursive: bool,
    ) -> Result<Self> {
        let mut walk = Self { pages: pages.clone(), is_recursive, stack: Vec::new() };
        if let Some(link) = directory.children() {
            if is_recursive {
                refuse_endless(pages, link).await.map_err(|error| error.at(path))?;
            }
            walk.push_link(path, link);
        }
        Ok(walk)
    }

    /// After an error, which names the directory, it goes on behind what could not be read.
    pub async fn next(&mut self) -> Result<Option<(FolderPath, Node)>> {
        while let Some(frame) = self.stack.last() {
            let (page, position) = (frame.page.clone(), frame.next);
            let directory = frame.directory.clone();
            match &*page {
                _ if position >= page.len() => drop(self.stack.pop()),
                Page::Leaf(children) => {
                    let Child { name, node } = &children[position];
                    let path = directory.join_checked(&name.0);
                    self.advance();
                    if let Some(link) = node.children().filter(|_| self.is_recursive) {
                        self.push_link(&path, link);
                    }
                    return Ok(Some((path, node.clone())));
                }
                Page::Inner(links) => {
                    let link = &links[position];
                    let loaded = self.load(link).await;
                    self.advance();
                    let page = loaded.map_err(|error| error.at(&directory))?;
                    let bytes = link.page.len as usize + page.len() * size_of::<Child>();
                    self.push(directory, page, bytes);
                }
            }
        }
        Ok(None)
    }

    async fn load(&self, link: &Link<Child>) -> Result<Arc<Page<Child>>> {
        if self.stack.last().is_some_and(|frame| frame.bytes > MAX_OPEN_BYTES) {
            return Err(Problem::Malformed("a tree is too deep for its width").into());
        }
        if !self.pages.remembers(link) {
            let frames = self.stack.iter().rev();
            let coming = frames.flat_map(|f| links_in(&f.page, f.next, self.is_recursive));
            prefetch(&self.pages, coming, self.is_recursive).await?;
        }
        self.pages.load(link).await
    }

    fn advance(&mut self) {
        self.stack.last_mut().into_iter().for_each(|frame| frame.next += 1);
    }

    fn push_link(&mut self, directory: &FolderPath, link: &Link<Child>) {
        self.push(Arc::new(directory.clone()), Arc::new(Page::Inner(vec![link.clone()])), 0);
    }

    fn push(&mut self, directory: Arc<FolderPath>, page: Arc<Page<Child>>, bytes: usize) {
        let bytes = bytes + self.stack.last().map_or(0, |frame| frame.bytes);
        self.stack.push(Frame { directory, page, next: 0, bytes });
    }
}

fn links_in(page: &Page<Child>, from: usize, is_recursive: bool) -> Vec<&Link<Child>> {
    match page {
        Page::Inner(links) => links.iter().skip(from).collect(),
        Page::Leaf(_) if !is_recursive => Vec::new(),
        Page::Leaf(all) => all.iter().skip(from).filter_map(|c| c.node.children()).collect(),
    }
}

/// Loads the first of the pages that are `coming`, and all under them, a level at a time. One read
/// for each directory would take hours over Tor.
pub fn prefetch<'a, 'b, I: Iterator<Item = &'b Link<Child>>>(
    pages: &'a Pages,
    coming: I,
    is_recursive: bool,
) -> impl Future<Output = Result<()>> + Send + use<'a, I> {
    let mut entries = 0u64;
    let fits = |link: &&Link<Child>| {
        let more = if is_recursive { link.span.sum.entries } else { link.span.count };
        entries = entries.saturating_add(more.max(1));
        entries <= PREFETCHED_ENTRIES
    };
    let mut level: Vec<Link<Child>> = coming.take_while(fits).cloned().collect();
    async move {
        let mut bytes = 0;
        while !level.is_empty() && bytes < PREFETCHED_BYTES {
            let batch: Vec<_> = level.drain(..Pages::batch_len(&level)).collect();
            bytes += batch.iter().map(|link| u64::from(link.page.len)).sum::<u64>();
            for page in pages.load_many(&batch).await?.into_iter().flatten() {
                level.extend(links_in(&page, 0, is_recursive).into_iter().cloned());
            }
        }
        Ok(())
    }
}

pub fn stored_entries_needed(entries: u64) -> u64 {
    entries.saturating_sub(FREE_ENTRIES) / MOST_TIMES_STORED
}

/// Counts stored entries until there are enough for all that the tree claims.
pub async fn refuse_endless(pages: &Pages, tree: &Link<Child>) -> Result<()> {
    let mut lacking = stored_entries_needed(tree.span.sum.entries);
    let (mut coming, mut seen, mut unread) = (vec![tree.clone()], HashSet::new(), None);
    while lacking > 0 {
        if coming.is_empty() {
            return Err(Error::from(unread.unwrap_or(ENDLESS)));
        }
        for page in pages.load_many(&Pages::take_batch(&mut coming)).await? {
            let Ok(page) = page.map_err(|problem| unread = Some(problem)) else { continue };
            if let Page::Leaf(children) = &*page {
                lacking = lacking.saturating_sub(children.len() as u64);
            }
            let links = links_in(&page, 0, true).into_iter();
            let is_new = |link: &&Link<Child>| {
                seen.insert((link.page.place.segment, link.page.place.offset))
            };
            coming.extend(links.filter(is_new).cloned());
        }
    }
    Ok(())
}
