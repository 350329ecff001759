//! Loads and checks pages, and remembers some for as long as one operation lasts.

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ghostor_proto::Format;

use super::{Item, Link, Page, Span};
use crate::error::{Problem, Result};
use crate::pieces::{Reference, fetch};
use crate::store::Store;

/// Between once and twice this much is remembered.
const GENERATION_BYTES: usize = 16 << 20;
/// Loading this many of the largest pages at once still takes little memory.
const BATCH_PAGES: usize = 256;
const BATCH_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Pages {
    store: Arc<dyn Store>,
    memory: Arc<Mutex<Memory>>,
}

pub type Loaded<T> = Result<Arc<Page<T>>, Problem>;

struct Checked<T: Item> {
    page: Arc<Page<T>>,
    span: Span<T>,
}

impl Pages {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, memory: Arc::default() }
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    pub async fn load<T: Item>(&self, link: &Link<T>) -> Result<Arc<Page<T>>> {
        let page = self.load_many(std::slice::from_ref(link)).await?.pop();
        Ok(page.unwrap_or(Err(Problem::Withheld(link.page.place.segment)))?)
    }

    /// How many of these [`Pages::load_many`] should be given at once.
    pub fn batch_len<T: Item>(links: &[Link<T>]) -> usize {
        let mut bytes = 0;
        let fits = |link: &&Link<T>| {
            let had_room = bytes < BATCH_BYTES;
            bytes += link.page.len as usize;
            had_room
        };
        links.iter().take(BATCH_PAGES).take_while(fits).count()
    }

    /// From the end, so that a search goes down before it goes on, and few links wait.
    pub fn take_batch<T: Item>(coming: &mut Vec<Link<T>>) -> Vec<Link<T>> {
        let mut batch = coming.split_off(coming.len().saturating_sub(BATCH_PAGES));
        coming.extend(batch.drain(Self::batch_len(&batch)..));
        batch
    }

    pub async fn load_many<T: Item>(&self, links: &[Link<T>]) -> Result<Vec<Loaded<T>>> {
        let mut found: HashMap<Reference, Result<Arc<Checked<T>>, Problem>> = HashMap::new();
        let mut missing = HashSet::new();
        for link in links.iter().filter(|link| link.check().is_ok()) {
            match self.recall(&link.page) {
                Some(checked) => drop(found.insert(link.page, Ok(checked))),
                None => drop(missing.insert(link.page)),
            }
        }
        let missing: Vec<Reference> = missing.into_iter().collect();
        for (reference, bytes) in missing.iter().zip(fetch(&self.store, &missing).await?) {
            found.insert(*reference, bytes.and_then(|bytes| self.check(reference, &bytes)));
        }
        let answer = |link: &Link<T>| {
            link.check().map_err(Problem::Malformed)?;
            let withheld = Problem::Withheld(link.page.place.segment);
            let checked = found.get(&link.page).cloned().ok_or(withheld)??;
            // Sizes, counts, heights and the order of names all rest on this.
            let is_true = checked.span == link.span;
            let lie = Problem::Malformed("a size or a name is not what its parent says");
            is_true.then(|| checked.page.clone()).ok_or(lie)
        };
        Ok(links.iter().map(answer).collect())
    }

    pub fn remembers<T: Item>(&self, link: &Link<T>) -> bool {
        self.recall::<T>(&link.page).is_some()
    }

    pub async fn get<T: Item>(&self, tree: Option<&Link<T>>, key: &T::Key) -> Result<Option<T>> {
        Ok(self.get_many(tree, std::slice::from_ref(key)).await?.pop())
    }

    /// The items that have these keys, which must rise. It takes one read for each level.
    pub async fn get_many<T: Item>(
        &self,
        tree: Option<&Link<T>>,
        keys: &[T::Key],
    ) -> Result<Vec<T>> {
        let within = |link: &Link<T>| {
            let start = keys.partition_point(|key| *key < link.span.first);
            let range = start..keys.partition_point(|key| *key <= link.span.last);
            (!range.is_empty()).then(|| (link.clone(), range))
        };
        let mut level: Vec<(Link<T>, Range<usize>)> = tree.and_then(within).into_iter().collect();
        let mut found = Vec::new();
        while !level.is_empty() {
            let (links, ranges): (Vec<_>, Vec<_>) = std::mem::take(&mut level).into_iter().unzip();
            let mut done = 0;
            while done < links.len() {
                let batch = &links[done..done + Self::batch_len(&links[done..])];
                for (page, range) in self.load_many(batch).await?.into_iter().zip(&ranges[done..]) {
                    match &*page? {
                        Page::Inner(children) => level.extend(children.iter().filter_map(within)),
                        Page::Leaf(items) => found.extend(
                            keys[range.clone()]
                                .iter()
                                .filter_map(|key| items.binary_search_by(|i| i.key().cmp(key)).ok())
                                .map(|position| items[position].clone()),
                        ),
                    }
                }
                done += batch.len();
            }
        }
        Ok(found)
    }

    fn check<T: Item>(
        &self,
        reference: &Reference,
        bytes: &[u8],
    ) -> Result<Arc<Checked<T>>, Problem> {
        let page = Page::<T>::decode(bytes)?;
        let span = page.span().map_err(Problem::Malformed)?;
        let weight = 256 + bytes.len() + page.len() * size_of::<T>();
        let checked = Arc::new(Checked { page: Arc::new(page), span });
        self.memory().keep(*reference, checked.clone(), weight);
        Ok(checked)
    }

    fn recall<T: Item>(&self, reference: &Reference) -> Option<Arc<Checked<T>>> {
        self.memory().recall(reference)?.downcast().ok()
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

type Remembered = Arc<dyn Any + Send + Sync>;

/// What has not been used for two generations is forgotten.
#[derive(Default)]
struct Memory {
    young: HashMap<Reference, (Remembered, usize)>,
    young_bytes: usize,
    old: HashMap<Reference, (Remembered, usize)>,
}

impl Memory {
    fn keep(&mut self, reference: Reference, page: Remembered, weight: usize) {
        if self.young_bytes > GENERATION_BYTES {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += weight;
        self.young.insert(reference, (page, weight));
    }

    fn recall(&mut self, reference: &Reference) -> Option<Remembered> {
        if let Some((page, _)) = self.young.get(reference) {
            return Some(page.clone());
        }
        let (page, weight) = self.old.remove(reference)?;
        self.keep(*reference, page.clone(), weight);
        Some(page)
    }
}
