//! A folder's files in the order of their keys, which is not that of their names: `a-b` comes before
//! `a/b`.

use std::collections::BTreeMap;

use ghostor_folders::{Child, Cursor, Error, Node, Repeats, Tip};

use super::keys::{DIRECTORY_MARK, FILE_MARK, directory_name, info_of, marked, step_of};
use crate::attributes::Info;
use crate::page::{Page, Query};

pub async fn list(tip: &Tip, query: &Query<'_>) -> Result<Page<Info>, Error> {
    let (first, mut page, mut repeats) =
        (query.prefix.max(query.after), query.empty_page(), Repeats::default());
    let mut levels = vec![Level::open(tip, tip.top(), String::new(), first).await?];
    while let Some(level) = levels.last_mut() {
        let Some((key, node)) = level.next().await? else {
            levels.pop();
            continue;
        };
        let rest = first.strip_prefix(&key).filter(|_| node.is_directory());
        match rest {
            None if *key < *first => continue,
            None if !key.starts_with(query.prefix) => break,
            _ if node.totals().files == 0 => continue,
            _ => {}
        }
        if node.is_directory() && query.common_prefix(&key).is_none() {
            repeats.enter(&node)?;
            if query.delimiter.is_none() && rest.is_none() && !tip.has_loaded(&node) {
                tip.prefetch(&[&node], true).await?;
            }
            levels.push(Level::open(tip, &node, key, rest.unwrap_or_default()).await?);
        } else if page.offer(query, key, node) {
            break;
        }
    }
    let infos = page.keys.iter().filter_map(|(key, node)| Some((key.clone(), info_of(node)?)));
    let infos = infos.collect();
    Ok(page.with_keys(infos))
}

/// One directory.
struct Level {
    /// What the keys in it begin with.
    start: String,
    /// The plain names last, so that a plain file hides a marked one.
    streams: Vec<Stream>,
    /// Read, and perhaps behind names that are yet to come. A directory's step ends in a slash.
    waiting: BTreeMap<String, Node>,
}

/// The entries with one mark, by their steps.
struct Stream {
    mark: &'static str,
    entries: Cursor<Child>,
    next: Option<(String, Node)>,
}

impl Level {
    /// It may give some entries before `first`, and gives all that lead to that or come later.
    async fn open(tip: &Tip, directory: &Node, start: String, first: &str) -> Result<Self, Error> {
        let step = first.split('/').next().unwrap_or_default();
        let mut level = Self { start, streams: Vec::new(), waiting: BTreeMap::new() };
        // The directory `a` comes after `a-b`, though its name comes before.
        for (end, _) in step.char_indices().filter(|(_, c)| *c < '/') {
            let name = directory_name(&step[..end]);
            let child = tip.entries_from(directory, name.as_bytes()).next().await?;
            if let Some(Child { node, .. }) =
                child.filter(|child| child.name.0 == name.as_bytes() && child.node.is_directory())
            {
                level.waiting.insert(format!("{}/", &step[..end]), node);
            }
        }
        for mark in [FILE_MARK, DIRECTORY_MARK, ""] {
            let name = if mark.is_empty() { step.into() } else { marked(mark, step) };
            let entries = tip.entries_from(directory, name.as_bytes());
            let mut stream = Stream { mark, entries, next: None };
            stream.advance().await?;
            level.streams.push(stream);
        }
        Ok(level)
    }

    async fn next(&mut self) -> Result<Option<(String, Node)>, Error> {
        loop {
            let streams = self.streams.iter_mut().filter(|stream| stream.next.is_some());
            let earliest = streams.min_by(|one, other| one.step().cmp(other.step()));
            let first_waiting = self.waiting.keys().next();
            let Some(stream) =
                earliest.filter(|s| first_waiting.is_none_or(|key| s.step() <= key.as_str()))
            else {
                let first = self.waiting.pop_first();
                return Ok(first.map(|(key, node)| (format!("{}{key}", self.start), node)));
            };
            if let Some((step, node)) = stream.advance().await? {
                self.waiting.insert(if node.is_directory() { step + "/" } else { step }, node);
            }
        }
    }
}

impl Stream {
    fn step(&self) -> &str {
        self.next.as_ref().map_or("", |(step, _)| step)
    }

    /// Returns what was next.
    async fn advance(&mut self) -> Result<Option<(String, Node)>, Error> {
        let passed = self.next.take();
        while self.next.is_none()
            && let Some(Child { name, node }) = self.entries.next().await?
            && name.0.starts_with(self.mark.as_bytes())
        {
            self.next = step_of(self.mark, &name.0, &node).map(|step| (step, node));
        }
        Ok(passed)
    }
}
