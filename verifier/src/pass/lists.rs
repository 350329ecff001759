//! Fetches change lists, and holds them against the map. The home keeps small ones, since each
//! object that it begins to watch needs them all again.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{blocking, files};
use ghostor_proto::changes::{ChangeList, MAX_TAGS, PAGES_PER_REPLY, Page, Tag, beside_the_list};
use ghostor_proto::crypto::Signed;
use ghostor_proto::wire::{ListChanges, ProvenHead};
use ghostor_proto::{Checkpoint, Epoch, Format, ObjectId, ServerIdentity, Window};
use ghostor_sdk::Error;
use ghostor_sdk::internal::Home;

use super::fetch::{Fetcher, Setback, withheld};
use crate::audit::{Audited, EpochEnd, Failure, epoch_ends};
use crate::proof::Statement;

const TRIES: usize = 32;
const PAUSE: Duration = Duration::from_millis(50);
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
    home: &'a Home,
    server: &'a ServerIdentity,
    folder: PathBuf,
    fetcher: Fetcher<'a>,
}

impl<'a> Lists<'a> {
    pub fn new(home: &'a Home) -> Self {
        let fetcher = Fetcher::new(home, beside_the_list());
        Self { home, server: home.server(), folder: home.folder().join("lists"), fetcher }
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
        let listed = Vec::from_iter(with_lists(&ends).map(|end| end.proven.clone()));
        if !listed.is_empty() {
            // Coarsely, since a server sees where a verifier gives up.
            let objects = 16usize.pow(objects.max(1).ilog(16));
            let allowance =
                said.encode().len().saturating_mul(objects).clamp(LEAST_ALLOWANCE, MOST_ALLOWANCE);
            let Some(pages) = self.pages(window.first(), &listed, allowance).await? else {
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
            None => {
                let seal = self.fetcher.head(epoch).await?.ok_or_else(withheld)?;
                let pages = self.pages(epoch, std::slice::from_ref(&seal), MOST_ALLOWANCE).await?;
                (seal, pages.unwrap_or_default())
            }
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

    /// From epoch `first` to that of the last of `seals`. `None` if the seals show that they have
    /// over `allowance` bytes.
    async fn pages(
        &mut self,
        first: Epoch,
        seals: &[ProvenHead],
        allowance: usize,
    ) -> Result<Option<Vec<Page>>, Setback> {
        let last = seals.last().map(|seal| seal.checkpoint.claim().epoch);
        let (mut call, mut all) = (ListChanges { epoch: first, page: 0 }, Vec::new());
        let (mut received, mut sealed_lengths) = (0, BTreeMap::new());
        loop {
            let mut pages = self.ask(&call).await?;
            // A keeper that died may have left pages of an epoch that then got no list.
            let seal_of = |epoch| seals.iter().find(|own| own.checkpoint.claim().epoch == epoch);
            let next = pages.last().filter(|_| pages.len() >= PAGES_PER_REPLY).map(|page| {
                let epoch = page.seal.epoch.max(call.epoch);
                match seal_of(page.seal.epoch) {
                    Some(_) => ListChanges { epoch, page: page.number.saturating_add(1) },
                    None => ListChanges { epoch: epoch.next(), page: 0 },
                }
            });
            pages.retain(|page| seal_of(page.seal.epoch).is_some());
            for Page { seal, tags, .. } in &pages {
                received += size_of::<Page>() + size_of_val(&tags[..]);
                let own = seal_of(seal.epoch);
                if own.is_some_and(|own| own.proof.shows(own.checkpoint.claim(), *seal)) {
                    sealed_lengths.insert(seal.epoch, u64::from(seal.len));
                }
            }
            if sealed_lengths.values().sum::<u64>() > (allowance / size_of::<Tag>()) as u64 {
                return Ok(None);
            } else if received > 2 * allowance {
                return Err(
                    Failure::Unverifiable("the server's change lists never end".into()).into()
                );
            }
            all.extend(pages);
            let Some(next) = next.filter(|next| Some(next.epoch) <= last) else {
                return Ok(Some(all));
            };
            call = next;
        }
    }

    /// A process of an older release has no such route, and another connection may reach a newer one.
    async fn ask(&mut self, call: &ListChanges) -> Result<Vec<Page>, Setback> {
        for _ in 0..TRIES {
            match self.fetcher.call(call).await {
                Err(Error::BadReply(_)) => {
                    tokio::time::sleep(PAUSE).await;
                    self.fetcher = Fetcher::new(self.home, beside_the_list());
                }
                answer => return Ok(answer?.0),
            }
        }
        Err(Failure::Unverifiable("the server has signed change lists, and serves none".into())
            .into())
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
