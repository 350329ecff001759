//! Swaps the root on the condition that it is as it was read, among rivals who do the same.

use std::sync::Arc;
use std::time::Duration;

use ghostor_proto::crypto::{Secret, random};
use ghostor_proto::segment::{MAX_LISTED_SEGMENTS, SegmentName};
use tokio::time::{Instant, sleep};

use crate::error::{Error, Result};
use crate::pages::{Packing, Pages};
use crate::pieces::{Cargo, Packed, Packer};
use crate::root::{Ancestor, Base, Root, Row, Turn, WriterId};
use crate::store::{Room, Store, StoreError, Swap};

const MAX_CONFLICTS: u32 = 256;
/// After so many, a slow writer asks for a turn, or quick ones could keep it out for ever.
const CONFLICTS_BEFORE_ASKING: u32 = 3;
const LONGEST_TURN: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub struct Committer {
    pub pages: Pages,
    pub writer: WriterId,
    /// For the pages that are good for one attempt only.
    pub packer: Packer,
    store: Arc<dyn Store>,
    /// Of the first root that was read.
    secret: Option<Secret>,
    /// If set, the last root that was used. Every later one must have grown from it.
    last_used: Option<Ancestor>,
    /// Loose segments of attempts that failed. The next swap drops them.
    waste: Vec<SegmentName>,
    conflicts: u32,
    attempt_began: Instant,
    /// A swap got no answer, so its segments may be in use.
    is_in_doubt: bool,
}

/// What a swap does to segments, beside adding those of [`Committer::packer`].
#[derive(Default)]
pub struct Segments<'a> {
    pub add: &'a [Packed],
    /// No snapshot refers to them yet, but one will.
    pub are_ahead: bool,
    pub drop: &'a [Packed],
    /// Bytes that must be paid for and stay unused.
    pub headroom: u32,
}

impl Committer {
    pub fn new(store: Arc<dyn Store>, room: Room) -> Self {
        Self {
            pages: Pages::new(store.clone()),
            writer: random(),
            packer: Packer::new(store.clone(), room),
            store,
            secret: None,
            last_used: None,
            waste: Vec::new(),
            conflicts: 0,
            attempt_began: Instant::now(),
            is_in_doubt: false,
        }
    }

    /// Has it work only on roots that grew from `base`, whose pages these are.
    pub fn follow(&mut self, base: &Base, pages: Pages) {
        (self.secret, self.last_used) = (Some(base.root.secret.clone()), Some(base.as_ancestor()));
        self.pages = pages;
    }

    pub async fn read(&mut self) -> Result<Base> {
        let base = Base::read(&*self.store).await?;
        // A folder that was made anew may have other members.
        if *self.secret.get_or_insert_with(|| base.root.secret.clone()) != base.root.secret {
            return Err(Error::Replaced);
        }
        if let Some(last) = self.last_used {
            if !base.descends_from(&self.pages, last).await? {
                return Err(Error::Forked);
            }
            self.last_used = Some(base.as_ancestor());
        }
        Ok(base)
    }

    /// The root for the next attempt to build on.
    pub async fn begin(&mut self, is_slow: bool) -> Result<Base> {
        if self.is_in_doubt {
            return Err(Error::Broken);
        }
        let took = self.attempt_began.elapsed();
        let base = if is_slow && self.conflicts >= CONFLICTS_BEFORE_ASKING {
            let length = (took * 4 + Duration::from_millis(200)).min(LONGEST_TURN);
            let turn = Turn { writer: self.writer, milliseconds: length.as_millis() as u32 };
            self.touch(MAX_CONFLICTS, |root| root.turn = Some(turn)).await?
        } else {
            if self.conflicts > 0 {
                let longest = (took * self.conflicts.min(8)).min(LONGEST_PAUSE);
                sleep(longest.mul_f64(rand::random())).await;
            }
            self.read_in_turn().await?
        };
        self.attempt_began = Instant::now();
        Ok(base)
    }

    /// Returns the new root, or `None` after a conflict.
    pub async fn swap(
        &mut self,
        base: &Base,
        mut next: Root,
        segments: Segments<'_>,
    ) -> Result<Option<Base>> {
        let upload = segments.are_ahead.then_some(self.writer);
        next.segments.add(segments.add.iter().map(|&packed| Row { packed, upload }));
        next.tidy(&self.pages, &mut Packing(&mut self.packer, Cargo::Books)).await?;
        // These rows stay in the root, since they hold the table's own pages.
        let own = self.packer.flush().await?;
        next.segments.add(own.iter().map(|&packed| Row { packed, upload: None }));

        let add = &[segments.add, &own].concat();
        let swapped = self.send(base, next, Segments { add, ..segments }).await?;
        if swapped.is_some() {
            self.packer.committed();
            self.conflicts = 0;
        } else {
            let waste = self.packer.abandon().await;
            self.waste.extend(waste);
            self.conflicts += 1;
        }
        if self.conflicts > MAX_CONFLICTS { Err(Error::Contended) } else { Ok(swapped) }
    }

    /// Has the next swap drop the segments that this packer has not committed.
    pub async fn discard(&mut self, packer: &mut Packer) {
        self.waste.extend(packer.abandon().await);
    }

    /// Frees, if it can, the room that a failed operation has taken. Otherwise that expires.
    pub async fn clean_up_after(&mut self, error: &Error, has_upload: bool) {
        if self.is_in_doubt || matches!(error, Error::Store(_) | Error::Replaced | Error::Forked) {
            return;
        }
        self.clean_up(has_upload).await;
    }

    pub async fn clean_up(&mut self, has_upload: bool) {
        let waste = self.packer.abandon().await;
        self.waste.extend(waste);
        if has_upload || !self.waste.is_empty() {
            let writer = self.writer;
            let _ = self.touch(16, |root| root.set_upload(writer, false)).await;
        }
    }

    /// A commit that uploads nothing, and so is quicker than any rival and fits a full folder.
    async fn touch(&mut self, tries: u32, change: impl Fn(&mut Root) + Send) -> Result<Base> {
        for _ in 0..tries {
            let base = self.read_in_turn().await?;
            let mut next = base.successor();
            change(&mut next);
            if let Some(touched) = self.send(&base, next, Segments::default()).await? {
                return Ok(touched);
            }
        }
        Err(Error::Contended)
    }

    /// Waits out at most one other writer's turn, by our own clock.
    async fn read_in_turn(&mut self) -> Result<Base> {
        let mut base = self.read().await?;
        let Some(turn) = base.root.turn.filter(|turn| turn.writer != self.writer) else {
            return Ok(base);
        };
        let length = Duration::from_millis(turn.milliseconds.into()).min(LONGEST_TURN);
        for _ in 0..4 {
            sleep(length / 4).await;
            base = self.read().await?;
            if base.root.turn != Some(turn) {
                break;
            }
        }
        Ok(base)
    }

    async fn send(
        &mut self,
        base: &Base,
        root: Root,
        Segments { add, drop, headroom, .. }: Segments<'_>,
    ) -> Result<Option<Base>> {
        let Some(spare) = MAX_LISTED_SEGMENTS.checked_sub(add.len() + drop.len()) else {
            return Err(Error::Invalid("the change is too large for one commit".into()));
        };
        let size = |all: &[Packed]| all.iter().map(|packed| i64::from(packed.size)).sum::<i64>();
        let waste = &self.waste[..self.waste.len().min(spare)];
        let (bytes, wasted) = (root.to_bytes()?, waste.len());
        let swap = Swap {
            expected: base.version,
            root: bytes.clone(),
            add: add.iter().map(|packed| packed.name).collect(),
            drop: drop.iter().map(|packed| packed.name).chain(waste.iter().copied()).collect(),
            growth: size(add) - size(drop) + i64::from(headroom),
        };
        self.is_in_doubt = true;
        let answer = self.store.swap_root(swap).await;
        self.is_in_doubt = matches!(answer, Err(StoreError::Failed(_)));
        let Some(version) = answer? else { return Ok(None) };
        self.waste.drain(..wasted);
        let swapped = Base { version, root, bytes };
        self.last_used = self.last_used.map(|_| swapped.as_ancestor());
        Ok(Some(swapped))
    }
}
