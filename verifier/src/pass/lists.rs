//! Fetches change lists, and holds them against the map. The home keeps small ones, since each
//! object that it begins to watch needs them all again.

use std::path::PathBuf;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{blocking, files};
use ghostor_proto::changes::{ChangeList, MAX_TAGS, PAGES_PER_REPLY, Page, Tag, beside_the_list};
use ghostor_proto::crypto::Signed;
use ghostor_proto::wire::{Changes, ListChanges, ProvenHead};
use ghostor_proto::{Checkpoint, Epoch, Format, ObjectId, ServerIdentity, Window};
use ghostor_sdk::internal::Home;

use super::fetch::{Fetcher, Setback, withheld};
use crate::audit::{Audited, EpochEnd, Failure, epoch_ends};
use crate::proof::Statement;

const LARGEST_KEPT_BYTES: usize = 256 << 10;
const MOST_KEPT_WINDOWS: u64 = 512;
/// What one window's lists may cost, however few or many objects they would spare.
const LEAST_ALLOWANCE: usize = 1 << 20;
const MOST_ALLOWANCE: usize = 2 * MAX_TAGS * size_of::<Tag>();

/// What the server has said of one window. Nothing in it is trusted.
#[derive(BorshSerialize, BorshDeserialize)]
struct Said {
    seals: Vec<ProvenHead>,
    pages: Vec<Page>,
}

ghostor_proto::formats!(Said = "kept-lists");

pub struct Lists<'a> {
    server: &'a ServerIdentity,
    folder: PathBuf,
    fetcher: Fetcher<'a>,
}

impl<'a> Lists<'a> {
    pub fn new(home: &'a Home) -> Self {
        let fetcher = Fetcher::new(home, beside_the_list());
        Self { server: home.server(), folder: home.folder().join("lists"), fetcher }
    }

    /// The lists of all but the first of `checkpoints`, or `None` if the proofs of `objects` objects
    /// would cost less.
    pub async fn of(
        &mut self,
        window: Window,
        checkpoints: &[Signed<Checkpoint>],
        objects: usize,
    ) -> Result<Option<Vec<ChangeList>>, Setback> {
        if let Some(Said { mut seals, pages }) = self.kept(window).await {
            let first = checkpoints.first().map(|signed| signed.claim().epoch);
            seals.retain(|seal| Some(seal.checkpoint.claim().epoch) >= first);
            let ends = epoch_ends(self.server, beside_the_list(), checkpoints, seals);
            if let Ok(lists) = ends.and_then(|ends| sealed_lists(&ends, &pages)) {
                return Ok(Some(lists));
            }
        }
        let ends = self.fetcher.epoch_ends(window, checkpoints).await?;
        if ends.len() < checkpoints.len() {
            return Err(withheld().into());
        }
        let seals = ends.iter().map(|end| end.proven.clone()).collect();
        let mut said = Said { seals, pages: Vec::new() };
        if with_lists(&ends).next().is_some() {
            let allowance =
                said.encode().len().saturating_mul(objects).clamp(LEAST_ALLOWANCE, MOST_ALLOWANCE);
            let Some(pages) = self.pages(window.first(), window.last(), allowance).await? else {
                return Ok(None);
            };
            said.pages = pages;
        }
        let lists = sealed_lists(&ends, &said.pages)?;
        self.keep(window, said.encode()).await;
        Ok(Some(lists))
    }

    /// What an epoch's list says of an object. Its signature is checked only if it accuses.
    pub async fn statement(
        &mut self,
        object: ObjectId,
        epoch: Epoch,
    ) -> Result<Statement, Setback> {
        let kept = self.kept(Window::containing(epoch)).await.and_then(|Said { seals, pages }| {
            Some((seals.into_iter().find(|seal| seal.checkpoint.claim().epoch == epoch)?, pages))
        });
        let (seal, pages) = match kept {
            Some(kept) => kept,
            None => (
                self.fetcher.head(epoch).await?.ok_or_else(withheld)?,
                self.pages(epoch, epoch, MOST_ALLOWANCE).await?.unwrap_or_default(),
            ),
        };
        let excerpt = ChangeList::gather(epoch, &pages).excerpt(self.server.id(), object);
        Ok(Statement::Listed(object, seal, excerpt))
    }

    /// Forgets what no pass will need again, or is too much to keep.
    pub async fn forget(&self, floor: Epoch, last: Epoch) {
        let oldest = floor.0.max(last.0.saturating_sub(MOST_KEPT_WINDOWS * Window::EPOCHS));
        let folder = self.folder.clone();
        let forget = move || {
            for file in folder.read_dir().into_iter().flatten().flatten() {
                let last = file.file_name().to_str().and_then(|name| name.parse::<u64>().ok());
                if last.is_some_and(|last| last < oldest) {
                    let _ = std::fs::remove_file(file.path());
                }
            }
        };
        blocking(forget).await;
    }

    /// `None` once they turn out to have over `allowance` bytes.
    async fn pages(
        &mut self,
        first: Epoch,
        last: Epoch,
        allowance: usize,
    ) -> Result<Option<Vec<Page>>, Setback> {
        let (mut call, mut all) = (ListChanges { epoch: first, page: 0 }, Vec::new());
        let (mut received, mut announced) = (0, 0usize);
        loop {
            let Changes(mut pages) = self.fetcher.call(&call).await?;
            pages.retain(|page| page.epoch <= last);
            for page in &pages {
                received += size_of::<Page>() + size_of_val(&page.tags[..]);
                let len = if page.number == 0 { page.len as usize } else { 0 };
                announced = announced.saturating_add(len.saturating_mul(size_of::<Tag>()));
            }
            if received.max(announced) > allowance {
                return Ok(None);
            }
            let next = pages.last().filter(|_| pages.len() >= PAGES_PER_REPLY);
            let next = next
                .map(|page| ListChanges { epoch: page.epoch, page: page.number.saturating_add(1) });
            all.extend(pages);
            let Some(next) = next else { return Ok(Some(all)) };
            call = next;
        }
    }

    async fn kept(&self, window: Window) -> Option<Said> {
        let path = self.path(window);
        blocking(move || files::load(&path).ok().flatten()).await
    }

    /// A failure only costs a later pass the download.
    async fn keep(&self, window: Window, bytes: Vec<u8>) {
        let (folder, path) = (self.folder.clone(), self.path(window));
        let keep = move || match bytes.len() <= LARGEST_KEPT_BYTES {
            true => files::create_dir(&folder).and_then(|()| std::fs::write(path, bytes)),
            false => std::fs::remove_file(path),
        };
        let _ = blocking(keep).await;
    }

    fn path(&self, window: Window) -> PathBuf {
        self.folder.join(window.last().to_string())
    }
}

fn with_lists(ends: &[EpochEnd]) -> impl Iterator<Item = &EpochEnd> {
    let has_list = |(before, own): &(&EpochEnd, &EpochEnd)| {
        let checkpoint = own.proven.checkpoint.claim();
        checkpoint.policy.allows_lists()
            && own.proven.proof.has_new_seal(checkpoint, &before.proven.proof)
    };
    ends.iter().zip(ends.iter().skip(1)).filter(has_list).map(|(_, own)| own)
}

fn sealed_lists(ends: &[EpochEnd], pages: &[Page]) -> Audited<Vec<ChangeList>> {
    let sealed = |EpochEnd { epoch, proven, .. }: &EpochEnd| {
        let list = ChangeList::gather(*epoch, pages);
        let reason =
            || format!("the server withheld the change list of epoch {epoch}, or sent a false one");
        let is_sealed = proven.proof.shows(proven.checkpoint.claim(), list.seal());
        is_sealed.then_some(list).ok_or_else(|| Failure::Unverifiable(reason()))
    };
    with_lists(ends).map(sealed).collect()
}
