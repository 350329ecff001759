//! Finds every page and piece that the kept snapshots use.

use std::collections::{HashMap, HashSet};

use ghostor_proto::segment::SegmentName;

use crate::error::Result;
use crate::pages::{Link, Page, Pages};
use crate::pieces::Reference;
use crate::tree::{Body, Child, Content, Extent, Node};

#[derive(Default)]
pub struct Marks {
    used: HashMap<SegmentName, Usage>,
    directories: HashSet<Reference>,
    lists: HashSet<Reference>,
}

#[derive(Default)]
pub struct Usage {
    pub bytes: u64,
    offsets: HashSet<u32>,
}

#[derive(Default)]
pub struct Links {
    pub lists: Vec<Link<Extent>>,
    pub directories: Vec<Link<Child>>,
}

impl Usage {
    pub fn pieces(&self) -> usize {
        self.offsets.len()
    }
}

impl Marks {
    pub fn usage(&self, segment: &SegmentName) -> Option<&Usage> {
        self.used.get(segment)
    }

    /// Returns the pages that no earlier marking had met, each after all those that it refers to.
    /// Fails if one cannot be read, since anything might lie under it.
    pub async fn mark(&mut self, pages: &Pages, tops: &[&Node]) -> Result<Links> {
        let mut coming = Links::default();
        let mut new = Links::default();
        tops.iter().for_each(|top| self.meet(top, &mut coming));
        while !coming.directories.is_empty() || !coming.lists.is_empty() {
            let batch = Pages::take_batch(&mut coming.lists);
            for page in pages.load_many(&batch).await? {
                match &*page? {
                    Page::Inner(links) => links.iter().for_each(|l| self.meet_list(l, &mut coming)),
                    Page::Leaf(extents) => extents.iter().for_each(|e| self.meet_extent(e)),
                }
            }
            new.lists.extend(batch);
            if coming.lists.len() > 1024 {
                continue;
            }
            let batch = Pages::take_batch(&mut coming.directories);
            for page in pages.load_many(&batch).await? {
                match &*page? {
                    Page::Inner(all) => {
                        all.iter().for_each(|l| self.meet_directory(l, &mut coming))
                    }
                    Page::Leaf(all) => all.iter().for_each(|c| self.meet(&c.node, &mut coming)),
                }
            }
            new.directories.extend(batch);
        }
        new.lists.sort_by_key(|link| link.span.height);
        new.directories.sort_by_key(|link| (link.span.sum.longest_path, link.span.height));
        Ok(new)
    }

    fn meet(&mut self, node: &Node, coming: &mut Links) {
        match &node.body {
            Body::File { content: Content::One(extent), .. } => self.meet_extent(extent),
            Body::File { content: Content::Many(list), .. } => self.meet_list(list, coming),
            Body::Directory(Some(link)) => self.meet_directory(link, coming),
            _ => {}
        }
    }

    fn meet_directory(&mut self, link: &Link<Child>, coming: &mut Links) {
        if self.directories.insert(link.page) {
            self.count(&link.page);
            coming.directories.push(link.clone());
        }
    }

    fn meet_list(&mut self, link: &Link<Extent>, coming: &mut Links) {
        if self.lists.insert(link.page) {
            self.count(&link.page);
            coming.lists.push(link.clone());
        }
    }

    fn meet_extent(&mut self, extent: &Extent) {
        extent.piece().iter().for_each(|piece| self.count(piece));
    }

    fn count(&mut self, Reference { place, .. }: &Reference) {
        let usage = self.used.entry(place.segment).or_default();
        if usage.offsets.insert(place.offset) {
            usage.bytes += u64::from(place.stored);
        }
    }
}
