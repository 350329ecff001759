//! Brings one name to the new server. What is there is replaced only if this home knows it for an
//! earlier state of its own object. Anything else stands, and what differs is named.

mod folder;

use ghostor_proto::wire::Describe;
use ghostor_proto::{Access, Acl, Hash, Link, Metadata, ObjectId, Rejection, UserId};

use super::migrated::{Difference, Migrated, Moved};
use crate::calls::{Download, Replacement, Standing};
use crate::error::{Error, Result};
use crate::home::{Lineage, Mark, Relation, Shelf, Tie, Write};
use crate::{PutOptions, User};

/// How often a name starts over because someone else changed it meanwhile.
const MAX_ROUNDS: u32 = 16;

/// Both users are on the name's shelf.
pub struct Carrier<'a> {
    pub old: &'a User,
    pub new: &'a User,
    pub name: &'a str,
}

pub struct Carried {
    /// The state on the old server that was taken in.
    pub read: Option<Mark>,
    /// `None` if neither server has content.
    pub outcome: Option<Migrated>,
}

enum Setback {
    /// Something changed under it.
    Overtaken,
    /// The old server's, which may be about this object alone.
    Source(Error),
    Other(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

type Step<T> = std::result::Result<T, Setback>;

/// The object on both servers.
struct Pair {
    here: Standing,
    there: Standing,
    has_same_content: bool,
    /// The old server did not give all of a folder.
    is_damaged: bool,
}

impl Pair {
    fn is_alike(&self) -> bool {
        self.has_same_content && !self.is_damaged && self.here.members == self.there.members
    }
}

impl Carrier<'_> {
    /// Fails only for what would stop any object.
    pub async fn carry(&self) -> Result<Carried> {
        let mut has_retried = false;
        for _ in 0..MAX_ROUNDS {
            let cause = match self.bring_over().await {
                Ok(pair) => {
                    let read = pair.here.mark;
                    return Ok(Carried { read, outcome: self.conclude(pair).await? });
                }
                Err(Setback::Overtaken) => continue,
                Err(Setback::Source(cause)) if is_about_the_object(&cause) => cause,
                Err(Setback::Source(cause @ Error::Unreachable { .. })) => {
                    // A server that is away is waited for. One that fails one object is not.
                    require_answer(self.old).await?;
                    if !std::mem::replace(&mut has_retried, true) {
                        continue;
                    }
                    cause
                }
                Err(Setback::Other(cause)) if does_not_fit(&cause) => cause,
                Err(Setback::Source(cause) | Setback::Other(cause)) => return Err(cause),
            };
            return self.leave_behind(cause).await;
        }
        self.leave_behind(Error::Contended).await
    }

    async fn bring_over(&self) -> Step<Pair> {
        let here = self.old.standing(self.name).await.map_err(Setback::Source)?;
        let there = self.new.standing(self.name).await?;
        let relation =
            self.old.home.lineage(self.old.shelf, self.name).await?.relation_to(there.mark);
        let is_stale = self.is_stale().await?;
        if !here.has_content && is_stale {
            return Err(Setback::Source(Error::NotFound(self.name.into())));
        }
        let is_folder = self.old.shelf == Shelf::Folders && here.has_content;
        let has_same_content = match relation {
            _ if !here.has_content && !there.has_content => true,
            _ if is_folder && there.mark.is_none() => return self.copy_folder(there).await,
            _ if there.mark.is_none() => return self.overwrite(here, there, false).await,
            Some(Relation::Same(mark)) if here.mark == Some(mark) => true,
            // A copy that broke off only ever moves forward, so even a liar's may go on.
            Some(Relation::Earlier) if is_folder && is_stale && there.is_private() => {
                return self.copy_folder(there).await;
            }
            _ if is_stale => self.compare(&here, &there).await?,
            Some(Relation::Same(_) | Relation::Earlier) if is_folder => {
                return self.copy_folder(there).await;
            }
            Some(Relation::Same(_) | Relation::Earlier) => {
                return self.overwrite(here, there, false).await;
            }
            _ if is_folder && there.is_private() && self.take_up_unfinished(&there).await? => {
                return self.copy_folder(there).await;
            }
            // One file that is written here must not undo all that others did to a folder there.
            Some(Relation::Differed(then)) if !is_folder && here.write.is_later_than(then) => {
                return self.overwrite(here, there, true).await;
            }
            _ => self.compare(&here, &there).await?,
        };
        Ok(Pair { here, there, has_same_content, is_damaged: false })
    }

    /// If the two ACLs `had_differed`, the one there may hold a revocation that this one lacks.
    async fn overwrite(
        &self,
        mut here: Standing,
        there: Standing,
        had_differed: bool,
    ) -> Step<Pair> {
        let (mut replacement, mut members) = (None, Acl::new());
        if here.has_content {
            let download;
            (download, here) = self.read_old().await?;
            match self.is_stale().await? {
                true if there.mark.is_some() => return Err(Setback::Overtaken),
                true => {}
                false if had_differed => members = common(&here.members, &there.members),
                false => members = here.members.clone(),
            }
            let options = PutOptions::like(download.info());
            let (content, members) = (download.into_reader(), members.clone());
            replacement = Some(Replacement { content, options, members });
        }
        let prepared = self.new.prepare_overwrite(self.name, there.mark, replacement).await;
        let overwrite = prepared.map_err(by_side)?.ok_or(Setback::Overtaken)?;
        // Before it is sent, or after a lost reply the copy would pass for someone else's work.
        let mark = overwrite.leaves();
        let relation = match here.mark {
            _ if members != here.members => Relation::Differed(here.write),
            Some(source) => Relation::Same(source),
            None => Relation::Earlier,
        };
        self.tie(mark, relation, there.mark).await?;
        let version = overwrite.send().await?.ok_or(Setback::Overtaken)?;
        let there = Standing {
            mark: Some(mark),
            header: None,
            write: Write { version, ..here.write },
            has_content: here.has_content,
            members,
        };
        Ok(Pair { here, there, has_same_content: true, is_damaged: false })
    }

    /// Whether both have the same content and metadata.
    async fn compare(&self, here: &Standing, there: &Standing) -> Step<bool> {
        if !here.has_content || !there.has_content {
            return Ok(false);
        }
        let (ours, standing) = self.read_old().await?;
        require_unchanged(&standing, here)?;
        let ours = digest(ours).await.map_err(broken_stream)?;
        let theirs = async {
            let (download, standing) = self.new.download_whole(self.name).await?;
            Ok((digest(download).await?, standing))
        };
        match theirs.await {
            Ok((theirs, standing)) => require_unchanged(&standing, there).map(|()| ours == theirs),
            Err(Error::NotFound(_)) => Err(Setback::Overtaken),
            // The new server has lost or spoiled it.
            Err(cause) if is_about_the_object(&cause) => Ok(false),
            Err(Error::Unreachable { .. }) => Ok(require_answer(self.new).await.map(|()| false)?),
            Err(other) => Err(Setback::Other(other)),
        }
    }

    async fn read_old(&self) -> Step<(Download, Standing)> {
        self.old.download_whole(self.name).await.map_err(|error| match error {
            Error::NotFound(_) => Setback::Overtaken,
            other => Setback::Source(other),
        })
    }

    /// Carries this home's revocations over, and hands the name's lineage to the new home.
    async fn conclude(&self, mut pair: Pair) -> Result<Option<Migrated>> {
        let (is_stale, lineage) =
            (self.is_stale().await?, self.old.home.lineage(self.old.shelf, self.name).await?);
        let trusted = Some(&pair.here.members).filter(|_| !is_stale);
        let mut differences = self.cut_off(&mut pair.there, trusted, &lineage).await?;
        let is_alike = pair.is_alike() && differences.is_empty() && !is_stale;
        if let (true, Some(here), Some(there)) = (is_alike, pair.here.mark, pair.there.mark) {
            self.tie(there, Relation::Same(here), None).await?;
        }
        self.bequeath(lineage, &pair, is_alike).await?;

        let (name, Pair { here, there, has_same_content, is_damaged }) =
            (self.name.to_owned(), pair);
        differences.extend(is_damaged.then_some(Difference::Damaged));
        if !there.has_content {
            return Ok(here.has_content.then_some(Migrated::Deleted { name }));
        }
        if here.mark.is_some() {
            differences.extend(Difference::between(&here, &there, has_same_content));
        }
        let link = Link { address: self.new.server().clone(), object: self.object_of(self.new)? };
        let members = there.members;
        Ok(Some(Migrated::Moved(Moved { name, link, members, is_stale, differences })))
    }

    /// One object must not keep a user on a server. Any earlier copy of it stays.
    async fn leave_behind(&self, cause: Error) -> Result<Carried> {
        let mut lineage = self.old.home.lineage(self.old.shelf, self.name).await?;
        let mut there = self.new.standing(self.name).await?;
        self.cut_off(&mut there, None, &lineage).await?;
        // The new server lacks what the old one has, so it is ahead of no other server.
        lineage.ties.clear();
        self.new
            .home
            .edit_lineage(self.old.shelf, self.name, |inherited| *inherited = lineage)
            .await?;
        Ok(Carried { read: None, outcome: Some(Migrated::Left { name: self.name.into(), cause }) })
    }

    /// Gives those whom this home has cut off no more access `there` than they have `here`. If the
    /// ACL here is unknown or may be false, they get none, and nor does anyone in a mere copy.
    async fn cut_off(
        &self,
        there: &mut Standing,
        here: Option<&Acl>,
        lineage: &Lineage,
    ) -> Result<Vec<Difference>> {
        let is_false_copy = lineage.relation_to(there.mark).is_some() && self.is_stale().await?;
        let limit = |member: &UserId| here.and_then(|acl| acl.get(member).copied());
        let suspects = there.members.iter().filter(|(member, access)| {
            (is_false_copy || lineage.has_cut_off(member))
                && lesser(limit(member), Some(**access)) != Some(**access)
        });
        let cuts: Vec<_> = suspects.map(|(member, _)| (*member, limit(member))).collect();
        if !cuts.is_empty() {
            let narrow = |acl: &mut Acl| {
                for (member, limit) in &cuts {
                    let left = lesser(acl.remove(member), *limit);
                    acl.extend(left.map(|access| (*member, access)));
                }
            };
            match self.new.change_acl(self.name, None, narrow).await {
                Ok(_) | Err(Error::NotFound(_)) => *there = self.new.standing(self.name).await?,
                Err(error) => return Err(error),
            }
        }
        Ok(cuts.into_iter().map(|(member, _)| Difference::CutOff(member)).collect())
    }

    async fn bequeath(&self, mut lineage: Lineage, pair: &Pair, is_alike: bool) -> Result<()> {
        let (from, to) = (self.old.server().server, self.new.server().server);
        lineage.ties.retain(|tie| {
            is_alike && tie.server != to && !matches!(tie.relation, Relation::Differed(_))
        });
        lineage.ties.iter_mut().for_each(|tie| tie.relation = Relation::Earlier);
        let relation = match (is_alike, pair.there.mark) {
            (true, Some(mark)) => Relation::Same(mark),
            (true, None) => Relation::Earlier,
            (false, _) => Relation::Differed(pair.there.write),
        };
        lineage.ties.extend(pair.here.mark.map(|there| Tie { server: from, there, relation }));
        for (member, access) in &pair.here.members {
            if pair.there.members.get(member) != Some(access) {
                lineage.cut_off(member);
            }
        }
        self.new
            .home
            .edit_lineage(self.old.shelf, self.name, |inherited| *inherited = lineage)
            .await
    }

    async fn tie(&self, there: Mark, relation: Relation, may_stay_at: Option<Mark>) -> Result<()> {
        let tie = Tie { server: self.new.server().server, there, relation };
        let edit = move |lineage: &mut Lineage| lineage.tie(tie, may_stay_at);
        self.old.home.edit_lineage(self.old.shelf, self.name, edit).await
    }

    async fn is_stale(&self) -> Result<bool> {
        self.old.home.has_lie_about(self.object_of(self.old)?).await
    }

    fn object_of(&self, user: &User) -> Result<ObjectId> {
        Ok(user.owner_keys(&self.name.parse()?).object())
    }
}

async fn require_answer(user: &User) -> Result<()> {
    user.home.line().call(&Describe).await.map(drop)
}

fn require_unchanged(now: &Standing, before: &Standing) -> Step<()> {
    if now.mark == before.mark { Ok(()) } else { Err(Setback::Overtaken) }
}

async fn digest(mut download: Download) -> Result<(Metadata, Hash)> {
    let mut digest = Hash::ZERO;
    while let Some(chunk) = download.next_chunk().await? {
        digest = Hash::of("compared-content", &[&digest.0, &chunk]);
    }
    Ok((download.info().metadata.clone(), digest))
}

fn lesser(one: Option<Access>, other: Option<Access>) -> Option<Access> {
    one.zip(other).map(|(one, other)| if one == other { one } else { Access::Read })
}

fn common(one: &Acl, other: &Acl) -> Acl {
    let shared = |(member, access): (&UserId, &Access)| {
        Some((*member, lesser(Some(*access), other.get(member).copied())?))
    };
    one.iter().filter_map(shared).collect()
}

/// An upload fails with the old server's error if its source broke off.
fn by_side(error: Error) -> Setback {
    match error {
        Error::Io(io) => io.downcast().map_or_else(|io| Setback::Other(io.into()), broken_stream),
        other => Setback::Other(other),
    }
}

fn broken_stream(error: Error) -> Setback {
    match error {
        // What it read has been replaced and collected.
        Error::Contended => Setback::Overtaken,
        other => Setback::Source(other),
    }
}

/// Whether the old server answers, and would fail this object again.
fn is_about_the_object(error: &Error) -> bool {
    match error {
        Error::Rejected(rejection) => {
            !matches!(rejection, Rejection::Busy | Rejection::StorageAway)
        }
        Error::NotFound(_) | Error::Unreadable(_) | Error::BadReply(_) | Error::Contended => true,
        Error::Damaged { .. } => true,
        _ => false,
    }
}

pub fn does_not_fit(error: &Error) -> bool {
    match error {
        Error::OutcomeUnknown(cause) => does_not_fit(cause),
        other => matches!(other, Error::Rejected(Rejection::TooLarge { .. }) | Error::NoFolders),
    }
}
