//! One operation on a folder, as the store that the tree is kept in.
//!
//! Requests that make entries go through one call, in turn. Segments go up and down beside them, on
//! as many connections as are wanted. All share one view, and nothing outlives the operation.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_folders::{Room, RootVersion, Store, StoreError, StoredRoot, Swap};
use ghostor_proto::segment::{self, Blocks, SegmentName};
use ghostor_proto::{Access, Entry, Outcome, Rejection};
use tokio::sync::{RwLock, RwLockReadGuard};

use super::continuity::break_between;
use super::lines::{Lent, Lines};
use super::root::Witness;
use super::segments::{Pass, with_more};
use super::spool::Spool;
use super::view::Need;
use super::{Call, MAX_ATTEMPTS};
use crate::User;
use crate::error::{Error, Result};
use crate::home::Home;
use crate::lookups::{Queue, Root};

/// Half of the least that a challenge lasts. Asking for a new one costs less than a segment does.
const PASS_AGE: Duration = Duration::from_secs(30);

pub struct Session {
    home: Home,
    call: tokio::sync::Mutex<Call>,
    lines: Lines,
    lookups: Arc<Queue>,
    pass: Mutex<Option<Arc<Pass>>>,
    /// The paid room that is thought to be free. Each upload holds the lock for reading, so whoever
    /// pays sees a usage that no upload of ours is about to change.
    free: RwLock<AtomicU64>,
    spool: Arc<Spool>,
    witness: Option<Witness>,
    /// The entry of the latest root that was read or written.
    last: Mutex<Option<Entry>>,
    may_write: AtomicBool,
    has_failed: AtomicBool,
}

impl Session {
    /// Nothing is sent yet.
    pub async fn begin(user: &User, name: &str) -> Result<Self> {
        Self::of(Call::begin(user, name).await?, None).await
    }

    /// On the user's own folder, even if the name has since been given to a shared one.
    pub async fn on_own(user: &User, name: &str, witness: Option<Witness>) -> Result<Self> {
        Self::of(Call::on_own(user, name).await?, witness).await
    }

    pub async fn on_catalog(user: &User, may_pay: bool) -> Result<Self> {
        Self::of(Call::on_catalog(user, may_pay).await?, None).await
    }

    async fn of(call: Call, witness: Option<Witness>) -> Result<Self> {
        let User { home, linkability, lookups, .. } = &call.user;
        Ok(Self {
            home: home.clone(),
            lines: Lines::new(home.clone(), linkability.label(home, call.object).await?),
            lookups: lookups.of(call.object),
            pass: Mutex::default(),
            free: RwLock::default(),
            spool: Arc::new(Spool::new(home.folder().into())),
            witness,
            last: Mutex::default(),
            may_write: AtomicBool::new(false),
            has_failed: AtomicBool::new(false),
            call: call.into(),
        })
    }

    pub fn last_entry(&self) -> Option<Entry> {
        lock(&self.last).clone()
    }

    /// As of the latest root that was read.
    pub fn access(&self) -> Access {
        if self.may_write.load(SeqCst) { Access::Write } else { Access::Read }
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }

    async fn root(&self) -> Result<Root> {
        let known = self.call.lock().await.known.last.clone();
        let mut root = self.lookups.look_up(self.get()).await?;
        // Another operation's GET was held against what that one knows, which may be less.
        if known.is_some_and(|last| break_between(&last, &root.entry).is_some())
            && !self.home.is_salvaging()
        {
            root = self.get().await?;
        }
        *lock(&self.last) = Some(root.entry.clone());
        self.may_write.store(root.access == Access::Write, SeqCst);
        Ok(root)
    }

    async fn get(&self) -> Result<Root> {
        let mut call = self.turn().await;
        let get = async {
            call.catch_up_with_home().await?;
            let mut pass = self.current(&mut call, Need::Read, None).await?;
            loop {
                call.attempt().await?;
                if let Some(root) = call.read_root(&pass).await? {
                    return Ok(root);
                }
                pass = self.current(&mut call, Need::Read, Some(&pass)).await?;
            }
        };
        let result = Box::pin(get).await;
        self.end(call, result).await
    }

    async fn swap(&self, swap: Swap) -> Result<Option<RootVersion>> {
        let mut call = self.turn().await;
        let commit = async {
            call.catch_up_with_home().await?;
            let mut pass = self.current(&mut call, Need::Write, None).await?;
            loop {
                call.attempt().await?;
                pass = self.afford(&mut call, pass, &swap).await?;
                let swapped = call.swap_root(&pass, &swap, &self.spool, self.witness.as_ref());
                if let Some(entry) = swapped.await? {
                    return Ok(entry);
                }
                pass = self.current(&mut call, Need::Write, Some(&pass)).await?;
            }
        };
        let result = Box::pin(commit).await;
        let entry = self.end(call, result).await?;
        if entry.outcome != Outcome::Applied {
            return Ok(None);
        }
        self.spool.forget(&[swap.add, swap.drop].concat());
        let version = RootVersion(entry.state.version.0);
        *lock(&self.last) = Some(entry);
        Ok(Some(version))
    }

    /// Pays for a swap's growth now, since a COMMIT that is turned down for want of credit could
    /// still be applied later. The held bytes change only with the version.
    async fn afford(&self, call: &mut Call, mut pass: Arc<Pass>, swap: &Swap) -> Result<Arc<Pass>> {
        let Ok(growth @ 1..) = u64::try_from(swap.growth) else { return Ok(pass) };
        let is_at_swap = |pass: &Pass| pass.view.version.is_some_and(|at| at.0 == swap.expected.0);
        if !is_at_swap(&pass) {
            pass = self.current(call, Need::Write, Some(&pass)).await?;
        }
        let held = pass.view.usage.unwrap_or_default().held.saturating_add(growth);
        if is_at_swap(&pass) && held > call.paid_bytes(&pass.view) {
            pass = self.adopt(call.cover(&self.spool, |_| held).await?);
        }
        Ok(pass)
    }

    async fn upload(&self, name: SegmentName, bytes: Bytes, room: segment::Room) -> Result<()> {
        let segment = self.spool.keep(name, bytes).await?;
        // The allowance is tried before anything is paid.
        let mut must_be_paid = room == segment::Room::Paid;
        for _ in 0..MAX_ATTEMPTS {
            let free = self.take_room(segment.id.len, must_be_paid).await?;
            let pass = self.pass(Need::Write, None).await?;
            let mut lent = self.lines.lend();
            let stored = pass.upload(&mut lent.line, &segment, room).await;
            self.lines.take_back(lent);
            match stored {
                Ok(()) => return Ok(()),
                // Another writer has taken the room.
                Err(Error::Rejected(Rejection::NeedsCredit { .. })) => {
                    free.store(0, SeqCst);
                    must_be_paid = true;
                }
                Err(error) => self.recover(error, &pass, Need::Write).await?,
            }
        }
        Err(Error::Contended)
    }

    async fn take_room(
        &self,
        len: u64,
        must_be_paid: bool,
    ) -> Result<RwLockReadGuard<'_, AtomicU64>> {
        let take = |free: &AtomicU64| {
            let left = |free: u64| free.checked_sub(len).or((!must_be_paid).then_some(0));
            free.fetch_update(SeqCst, SeqCst, left).is_ok()
        };
        if let Some(free) = Some(self.free.read().await).filter(|free| take(free)) {
            return Ok(free);
        }
        let free = self.free.write().await;
        if !take(&free) {
            let mut call = self.turn().await;
            let covered = Box::pin(call.cover(&self.spool, |usage| with_more(usage, len))).await;
            let left = covered.map(|pass| {
                let view = &self.adopt(pass).view;
                call.paid_bytes(view).saturating_sub(with_more(view.usage.unwrap_or_default(), len))
            });
            free.store(self.end(call, left).await?, SeqCst);
        }
        Ok(free.downgrade())
    }

    async fn fetch(&self, ranges: &[Blocks]) -> Result<Vec<Option<Bytes>>> {
        for _ in 0..MAX_ATTEMPTS {
            let pass = self.pass(Need::Read, None).await?;
            let mut lent = self.lines.lend();
            match pass.fetch(&mut lent.line, ranges).await {
                Ok(blocks) => {
                    self.lines.take_back(lent);
                    return Ok(blocks);
                }
                Err(error) => self.recover(error, &pass, Need::Read).await?,
            }
        }
        Err(Error::Contended)
    }

    /// Succeeds if a call on segments failed only because the header has been replaced.
    async fn recover(&self, error: Error, pass: &Arc<Pass>, need: Need) -> Result<()> {
        match error {
            Error::Rejected(Rejection::WrongKey) => {
                let renewed = self.pass(need, Some(pass)).await?;
                if renewed.header == pass.header { Err(error) } else { Ok(()) }
            }
            // That it is deleted takes a receipt.
            Error::Rejected(Rejection::NotAFolder) => self.get().await.and(Err(error)),
            _ => Err(error),
        }
    }

    /// A pass that is young, meets the `need`, and is not the `stale` one.
    async fn pass(&self, need: Need, stale: Option<&Arc<Pass>>) -> Result<Arc<Pass>> {
        if let Some(pass) = self.usable(need, stale) {
            return Ok(pass);
        }
        let mut call = self.turn().await;
        let result = Box::pin(self.current(&mut call, need, stale)).await;
        self.end(call, result).await
    }

    async fn current(
        &self,
        call: &mut Call,
        need: Need,
        stale: Option<&Arc<Pass>>,
    ) -> Result<Arc<Pass>> {
        if let Some(pass) = self.usable(need, stale) {
            return Ok(pass);
        }
        let pass = call.pass(need).await?;
        if need == Need::Write {
            call.write_key(&pass.view, &pass.keys)?;
        }
        Ok(self.adopt(pass))
    }

    fn usable(&self, need: Need, stale: Option<&Arc<Pass>>) -> Option<Arc<Pass>> {
        lock(&self.pass).clone().filter(|pass| {
            pass.opened_at.elapsed() < PASS_AGE
                && (need == Need::Read || pass.keys.write.is_some())
                && !stale.is_some_and(|stale| Arc::ptr_eq(stale, pass))
        })
    }

    fn adopt(&self, pass: Pass) -> Arc<Pass> {
        lock(&self.pass).insert(Arc::new(pass)).clone()
    }

    async fn turn(&self) -> Turn<'_> {
        let (mut call, mut lent) = (self.call.lock().await, self.lines.lend());
        std::mem::swap(&mut call.line, &mut lent.line);
        call.attempts = 0;
        Turn { call, lent }
    }

    async fn end<T>(&self, Turn { mut call, mut lent }: Turn<'_>, result: Result<T>) -> Result<T> {
        let result = call.end(result).await;
        std::mem::swap(&mut call.line, &mut lent.line);
        self.lines.take_back(lent);
        result
    }

    fn failure(&self, error: Error) -> StoreError {
        self.has_failed.store(true, SeqCst);
        match error {
            Error::NoTokens | Error::Rejected(Rejection::NeedsCredit { .. }) => {
                StoreError::Full(error.into())
            }
            other => StoreError::Failed(other.into()),
        }
    }
}

#[async_trait]
impl Store for Session {
    async fn read_root(&self) -> std::result::Result<StoredRoot, StoreError> {
        let Root { entry, bytes, .. } = self.root().await.map_err(|error| self.failure(error))?;
        Ok(StoredRoot { version: RootVersion(entry.state.version.0), bytes })
    }

    async fn swap_root(&self, swap: Swap) -> std::result::Result<Option<RootVersion>, StoreError> {
        self.swap(swap).await.map_err(|error| self.failure(error))
    }

    async fn put_segment(
        &self,
        name: SegmentName,
        bytes: Bytes,
        room: Room,
    ) -> std::result::Result<(), StoreError> {
        let room = match room {
            Room::Paid => segment::Room::Paid,
            Room::Allowance => segment::Room::Allowance,
        };
        self.upload(name, bytes, room).await.map_err(|error| self.failure(error))
    }

    async fn read_segments(
        &self,
        ranges: &[Blocks],
    ) -> std::result::Result<Vec<Option<Bytes>>, StoreError> {
        self.fetch(ranges).await.map_err(|error| self.failure(error))
    }

    fn abandon(&self, segments: &[SegmentName]) {
        self.spool.forget(segments);
    }
}

/// The call, with one of the operation's lines.
struct Turn<'a> {
    call: tokio::sync::MutexGuard<'a, Call>,
    lent: Lent,
}

impl Deref for Turn<'_> {
    type Target = Call;

    fn deref(&self) -> &Call {
        &self.call
    }
}

impl DerefMut for Turn<'_> {
    fn deref_mut(&mut self) -> &mut Call {
        &mut self.call
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
