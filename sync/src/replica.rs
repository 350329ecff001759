//! A synced directory, open and locked for one round.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};

use ghostor_folders::{FolderPath, Progress, Task, Timestamp, Tip};

use crate::apply::{Applier, Outcome};
use crate::base::Base;
use crate::disk::Disk;
use crate::error::{Result, Stop};
use crate::names::parent_of;
use crate::plan::{Plan, is_mass_deletion, plan};
use crate::report::{LeftOut, Report};
use crate::rules::Rules;
use crate::scan::{Focus, Scope, scan};
use crate::survey::{Comparer, Survey, survey};

/// Each but the first follows a conflict, a rival's commit or an edit in mid-round.
const MAX_PASSES: u32 = 12;

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub is_dry: bool,
    pub allows_mass_delete: bool,
    /// Forgets the base, so that the round is a first sync.
    pub is_afresh: bool,
    /// By how many files the rounds just before have shrunk the folder. A slow deletion is one too.
    pub lately_lost: u64,
}

#[derive(Clone)]
pub struct Replica {
    disk: Arc<dyn Disk>,
    base: Arc<Base>,
    rules: Arc<Mutex<Rules>>,
    options: Options,
    /// Of the marker, if the base was written in another.
    new_marker: Option<(u64, Option<Timestamp>)>,
    /// Set if the base is about another. It stays until this one is known to exist.
    new_folder: Option<[u8; 32]>,
}

impl Replica {
    /// `folder` names the server and the object, and `marker` tells that from its copies.
    pub(crate) fn new(
        disk: Arc<dyn Disk>,
        base: Base,
        (folder, marker): ([u8; 32], (u64, Option<Timestamp>)),
        options: Options,
    ) -> Result<Self> {
        let head = base.head()?;
        let rules = Arc::new(Rules::load(&*disk, head.rules.keys())?.into());
        let new_marker = (head.marker != marker).then_some(marker);
        let new_folder = (head.folder != folder).then_some(folder);
        Ok(Self { disk, base: Arc::new(base), rules, options, new_marker, new_folder })
    }

    /// Whether this is another directory than the last round's, though it has the same path.
    pub fn is_new(&self) -> bool {
        self.new_marker.is_some()
    }

    /// Looks at the disk alone. A round is due if it finds something, or if the folder has changed.
    pub async fn scan(&self, scope: Scope) -> Result<Focus> {
        if self.new_folder.is_some() {
            return Ok(Focus([FolderPath::TOP].into()));
        }
        self.blocking(move |replica| {
            let is_full = replica.new_marker.is_some() || scope.0.contains(&FolderPath::TOP);
            let mut focus = replica.scan_now(&if is_full { Scope::everything() } else { scope })?;
            if replica.take_up_new_rules()? {
                focus = if is_full { focus } else { replica.scan_now(&Scope::everything())? };
                focus.0.insert(FolderPath::TOP);
            }
            focus.0.extend(replica.new_marker.map(|_| FolderPath::TOP));
            Ok(focus)
        })
        .await
    }

    /// `tip` must have been read since this was opened. What is `postponed` is left alone.
    pub async fn round(
        mut self,
        (mut tip, may_write): (Tip, bool),
        mut focus: Focus,
        mut postponed: BTreeSet<FolderPath>,
        progress: Progress,
    ) -> Result<(Report, Tip)> {
        if let Some(folder) = self.new_folder {
            self.blocking(move |replica| {
                replica.base.write(|base| {
                    base.forget_folder().and(base.edit_head(|head| head.folder = folder))
                })
            })
            .await?;
        }
        if let Some(last_used) = self.blocking(|replica| replica.base.head()).await?.bookmark {
            tip.require_after(&last_used).await?;
        }
        let (chunker, mut outcome, mut passes) = (Arc::new(tip.chunker()), Outcome::default(), 0);
        loop {
            let is_dry = self.options.is_dry;
            let clock = move |replica: &Self| {
                Ok(if is_dry { Timestamp::default() } else { replica.disk.clock()? })
            };
            let clock = self.blocking(clock).await?;
            let (parts, is_copy) = (
                (self.disk.clone(), self.base.clone(), self.rules.clone()),
                self.new_marker.is_some(),
            );
            let comparer =
                Comparer::new(parts, chunker.clone(), focus, postponed.clone(), is_copy)?;
            let mut survey = survey(&tip, comparer).await?;
            let surveyed =
                BTreeSet::from_iter(survey.entries.iter().map(|entry| parent_of(&entry.path)));
            if self.blocking(|replica| replica.have_rules_changed(surveyed)).await? {
                focus = self.scan(Scope::everything()).await?;
                continue;
            }
            let (leftovers, is_partial) =
                (std::mem::take(&mut survey.leftovers), survey.is_partial);
            outcome.failed.append(&mut survey.unread);
            let surveyed = tip.clone();
            let plan =
                self.blocking(move |replica| replica.decide(&surveyed, survey, may_write)).await?;
            self.new_marker = None;
            outcome
                .failed
                .extend(plan.left_out.iter().map(|(path, why)| (path.clone(), why.to_string())));
            if is_dry {
                outcome.steps = plan.steps().collect();
                outcome.conflicts = plan.conflicts;
                break;
            }
            if !plan.has_work() && leftovers.is_empty() {
                break;
            }
            let (disk, base, chunker, progress) =
                (self.disk.clone(), self.base.clone(), chunker.clone(), progress.clone());
            let applier = Applier { disk, base, chunker, clock, progress };
            applier.clear_leftovers(leftovers, &mut outcome).await?;
            tip = applier.apply(plan, tip, &mut outcome).await?;
            postponed.extend(outcome.failed.keys().cloned());
            focus = Focus(std::mem::take(&mut outcome.revisit));
            passes += u32::from(!is_partial);
            if passes == MAX_PASSES {
                outcome
                    .failed
                    .extend(focus.0.into_iter().map(|path| (path, "it keeps changing".into())));
                break;
            }
        }
        let Outcome { steps, conflicts, failed, .. } = outcome;
        Ok((Report { snapshot: tip.snapshot(), steps, conflicts, left_out: named(failed) }, tip))
    }

    fn decide(&self, tip: &Tip, survey: Survey, may_write: bool) -> Result<Plan> {
        self.base.write(|base| {
            base.update(&survey.corrections)?;
            base.set_sending(&[])?;
            base.set_ids(&survey.ids)?;
            base.edit_head(|head| {
                head.bookmark = Some(tip.bookmark());
                head.marker = self.new_marker.unwrap_or(head.marker);
            })
        })?;
        self.take_up_new_rules()?;
        let plan = plan(&survey, may_write);
        if let (gone @ 1.., false) = (plan.deletions(), self.options.allows_mass_delete) {
            let lost = self.options.lately_lost;
            let (gone, files) = (gone + lost, self.base.file_count()? + lost);
            if is_mass_deletion(gone, files) {
                return Err(Stop::MassDelete { gone, files }.into());
            }
        }
        Ok(plan)
    }

    /// Reads them again, since a file that the survey has found may be younger than its rule.
    fn have_rules_changed(&self, mut directories: BTreeSet<FolderPath>) -> Result<bool> {
        if directories.is_empty() {
            return Ok(false);
        }
        let mut rules = self.rules.lock().unwrap_or_else(PoisonError::into_inner);
        let used = rules.hashes();
        directories.extend(used.keys().filter_map(|path| FolderPath::parse(path).ok()));
        *rules = Rules::load(&*self.disk, directories)?;
        Ok(rules.hashes() != used)
    }

    /// Returns whether they have changed. What the folder has under any directory may then be new.
    fn take_up_new_rules(&self) -> Result<bool> {
        let rules = self.rules.lock().unwrap_or_else(PoisonError::into_inner).hashes();
        let have_changed = rules != self.base.head()?.rules;
        if have_changed {
            self.base
                .write(|base| base.forget_ids().and(base.edit_head(|head| head.rules = rules)))?;
        }
        Ok(have_changed)
    }

    fn scan_now(&self, scope: &Scope) -> Result<Focus> {
        let rules = &mut self.rules.lock().unwrap_or_else(PoisonError::into_inner);
        scan(&*self.disk, &self.base, rules, scope)
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let replica = self.clone();
        Task::blocking(move || work(&replica)).await
    }
}

fn named(failed: BTreeMap<FolderPath, String>) -> Vec<LeftOut> {
    failed.into_iter().map(|(path, reason)| LeftOut { path, reason }).collect()
}
