//! Moving to another server. A second home is filled beside this one, and then takes its place.

use std::path::{Path, PathBuf};

use ghostor_io::blocking;
use ghostor_proto::Address;
use ghostor_proto::text::Inert;

use super::carry::{Carried, Carrier, does_not_fit};
use super::migrated::{Migrated, Moved};
use crate::error::{Error, Result};
use crate::home::{self, Lineage, Relation, Shelf, Survey, Tie};
use crate::{Options, User};

/// How often it goes back for what other processes have changed through this home meanwhile.
const MAX_PASSES: u32 = 8;

impl User {
    /// Like [`User::migrate_with`], but `report` hears only of the objects that are on the new server.
    /// So one that is sound and cannot move fails the call, and the home stays where it is.
    pub async fn migrate(
        home: impl AsRef<Path>,
        address: &Address,
        ledger: Option<&str>,
        mut report: impl FnMut(Moved),
    ) -> Result<PathBuf> {
        let report = |migrated| match migrated {
            Migrated::Moved(moved) => {
                report(moved);
                Ok(())
            }
            other => require_not_stuck(other),
        };
        Self::move_home(home.as_ref(), address, ledger, Options::default(), report).await
    }

    /// Copies the objects and folders that the user in `home` owns to the server at `address`, with their metadata
    /// and ACLs. Then `home` is pinned to that server, with the same id and phrase. If this breaks
    /// off, the same call goes on from there. `report` hears of each object, and again of one that
    /// another process changes meanwhile.
    ///
    /// What another device has done on the new server stands, except that nobody keeps access that
    /// this home has taken away. It reads from the old server even if that has been caught lying,
    /// and deletes nothing there.
    ///
    /// Returns the folder of the former home, which keeps the evidence, the old server's tokens, and
    /// the names of what others shared. `ledger` is as for [`InitOptions::ledger`](crate::InitOptions::ledger).
    pub async fn migrate_with(
        home: impl AsRef<Path>,
        address: &Address,
        ledger: Option<&str>,
        options: Options,
        mut report: impl FnMut(Migrated),
    ) -> Result<PathBuf> {
        let report = |migrated| {
            report(migrated);
            Ok(())
        };
        Self::move_home(home.as_ref(), address, ledger, options, report).await
    }

    async fn move_home(
        folder: &Path,
        address: &Address,
        ledger: Option<&str>,
        options: Options,
        mut report: impl FnMut(Migrated) -> Result<()>,
    ) -> Result<PathBuf> {
        let mut carried = Survey::new();
        for _ in 0..MAX_PASSES {
            let old = Self::open_with(folder, options.clone().salvage(true)).await?;
            let (from, to) = (old.server().server, address.server);
            if from == to {
                return Err(Error::InvalidInput("this home is on that server already".into()));
            }
            let new = Self {
                home: old.home.successor(address, ledger, &old.keys.seed).await?,
                ..old.clone()
            };
            old.recall_earlier_release(&new).await?;
            old.catch_up(&new, &mut carried, &mut report).await?;
            drop((old, new));
            let (folder, carried) = (folder.to_owned(), carried.clone());
            if let Some(former) =
                blocking(move || home::hand_over(&folder, from, to, &carried)).await?
            {
                return Ok(former);
            }
        }
        Err(Error::Contended)
    }

    /// Carries each name that is not as it was when it was last `carried`.
    async fn catch_up(
        &self,
        new: &Self,
        carried: &mut Survey,
        report: &mut impl FnMut(Migrated) -> Result<()>,
    ) -> Result<()> {
        let mut taken_in = Vec::new();
        for ((shelf, name), sighting) in self.home.survey().await? {
            if carried.insert((shelf, name.clone()), sighting) != Some(sighting) {
                let carrier = Carrier { old: &self.on(shelf), new: &new.on(shelf), name: &name };
                let Carried { read, outcome } = Box::pin(carrier.carry()).await?;
                outcome.map_or(Ok(()), |outcome| match shelf {
                    Shelf::Objects => report(outcome),
                    Shelf::Folders => report(Migrated::Folder(Box::new(outcome))),
                })?;
                taken_in.push(((shelf, name), read));
            }
        }
        // What the home has learned from these very reads is no change.
        let now = self.home.survey().await?;
        for (name, read) in taken_in {
            if now.get(&name).is_some_and(|sighting| sighting.mark == read) {
                carried.entry(name).or_default().mark = read;
            }
        }
        Ok(())
    }

    /// A release that kept no lineage left only a former home on the server that the user now
    /// returns to. Any member there may have been revoked since.
    async fn recall_earlier_release(&self, new: &Self) -> Result<()> {
        for former in home::formers_without_lineage(self.folder(), new.server().server) {
            let (server, is_as_left) =
                (new.server().server, home::is_unused_since_leaving(&former));
            let (left, known) = (home::survey_of(&former)?, self.home.survey().await?);
            for ((shelf, name), sighting) in left {
                // Only then does its last receipt show what was copied.
                let has_arrived =
                    known.get(&(shelf, name.clone())).is_some_and(|here| here.mark.is_some());
                let there = sighting.mark.filter(|_| is_as_left && has_arrived);
                let members = new.on(shelf).standing(&name).await?.members;
                let recall = move |lineage: &mut Lineage| {
                    let relation = Relation::Earlier;
                    lineage.ties.extend(there.map(|there| Tie { server, there, relation }));
                    members.keys().for_each(|member| lineage.cut_off(member));
                };
                self.home.edit_lineage(shelf, &name, recall).await?;
            }
            home::mark_lineage_as_kept(&former)?;
        }
        Ok(())
    }
}

fn require_not_stuck(migrated: Migrated) -> Result<()> {
    match migrated {
        Migrated::Left { name, cause }
            if does_not_fit(&cause) || matches!(cause, Error::Contended) =>
        {
            Err(Error::InvalidInput(format!("`{}` cannot be moved: {cause}", Inert(&name))))
        }
        Migrated::Folder(folder) => require_not_stuck(*folder),
        _ => Ok(()),
    }
}
