//! Carries out a plan. Whatever has changed since the survey is left for another pass.

mod displace;
mod guarded;
mod receive;
mod send;
mod stage;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use ghostor_folders::local::Sort;
use ghostor_folders::{Chunker, FolderPath, Progress, Task, Timestamp, Tip};

use crate::base::{Agreed, Base, Known, Shape, Update};
use crate::disk::{Disk, has_gone};
use crate::error::Result;
use crate::names::parent_of;
use crate::plan::Plan;
use crate::report::{Conflict, Step};
use crate::survey::Entry;
use displace::Displacer;

#[derive(Clone)]
pub struct Applier {
    pub disk: Arc<dyn Disk>,
    pub base: Arc<Base>,
    pub chunker: Arc<Chunker>,
    /// The file system's time before the survey.
    pub clock: Timestamp,
    pub progress: Progress,
}

#[derive(Default)]
pub struct Outcome {
    pub steps: Vec<Step>,
    pub conflicts: Vec<Conflict>,
    pub failed: BTreeMap<FolderPath, String>,
    /// Directories for the next pass to look at.
    pub revisit: BTreeSet<FolderPath>,
    /// What the base has yet to learn.
    updates: Vec<Update>,
}

impl Applier {
    /// Returns the newest root that it has met.
    pub async fn apply(&self, plan: Plan, mut tip: Tip, outcome: &mut Outcome) -> Result<Tip> {
        let Plan { outgoing, incoming, agreed, conflicts, .. } = plan;
        let surveyed = tip.clone();
        self.on_disk(outcome, move |applier, outcome| {
            outcome.updates.extend(agreed.iter().map(|entry| applier.agreement(entry)));
            for Conflict { path, copy } in conflicts {
                match applier.displacer().rename_to_copy(&path, &path, copy) {
                    Ok(conflict) => {
                        // The folder may have removed an earlier copy of this name, and this is new.
                        let is_leaf = applier
                            .disk
                            .status(&conflict.copy)
                            .is_ok_and(|now| now.sort != Sort::Directory);
                        outcome.updates.extend(is_leaf.then(|| (conflict.copy.clone(), None)));
                        outcome.conflict(conflict)
                    }
                    Err(error) => outcome.fail(&path, &error),
                }
            }
            applier.settle(outcome)
        })
        .await?;
        if !outgoing.is_empty() {
            tip = self.send(tip, outgoing, outcome).await?;
        }
        if !incoming.is_empty() {
            self.receive(&surveyed, incoming, outcome).await?;
        }
        Ok(tip)
    }

    pub async fn clear_leftovers(
        &self,
        paths: Vec<FolderPath>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        self.on_disk(outcome, move |applier, outcome| {
            for path in paths {
                match applier.displacer().clear_leftover(&path) {
                    Ok(kept) => kept.into_iter().for_each(|conflict| outcome.conflict(conflict)),
                    Err(error) => outcome.fail(&path, &error),
                }
            }
            Ok(())
        })
        .await
    }

    fn agreement(&self, entry: &Entry) -> Update {
        let known = match entry.local_leaf() {
            Some((leaf, status)) => Some(Known::Leaf(Agreed::new(leaf, &status, self.clock))),
            None => (entry.shapes()[2] == Some(Shape::Directory)).then_some(Known::Directory),
        };
        (entry.path.clone(), known)
    }

    /// Moves the base, once the disk durably has what it is to say.
    fn settle(&self, outcome: &mut Outcome) -> Result<()> {
        let updates = std::mem::take(&mut outcome.updates);
        if updates.is_empty() {
            return Ok(());
        }
        self.flush(&updates)?;
        self.base.write(|base| base.update(&updates))
    }

    fn flush(&self, updates: &[Update]) -> io::Result<()> {
        self.disk.flush(&Vec::from_iter(updates.iter().map(|(path, _)| path)))
    }

    fn displacer(&self) -> Displacer<'_> {
        Displacer { disk: &*self.disk, chunker: &self.chunker }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        outcome: &mut Outcome,
        work: impl FnOnce(&Self, &mut Outcome) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (applier, mut lent) = (self.clone(), std::mem::take(outcome));
        let result;
        (result, *outcome) = Task::blocking(move || (work(&applier, &mut lent), lent)).await;
        result
    }
}

impl Outcome {
    fn done(&mut self, step: Step, known: Option<Known>) {
        self.updates.push((step.path.clone(), known));
        self.steps.push(step);
    }

    fn look_again(&mut self, path: &FolderPath) {
        self.revisit.insert(parent_of(path));
    }

    fn conflict(&mut self, conflict: Conflict) {
        self.look_again(&conflict.path);
        self.conflicts.push(conflict);
    }

    fn fail(&mut self, path: &FolderPath, error: &io::Error) {
        match has_gone(error) {
            true => self.revisit.extend(parent_of(path).and_above()),
            false => drop(self.failed.insert(path.clone(), error.to_string())),
        }
    }
}
