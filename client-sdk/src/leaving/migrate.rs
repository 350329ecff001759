//! Moving to another server. A second home is filled beside this one, and then takes its place.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{blocking, files};
use ghostor_proto::{Access, Acl, Address, Link, ObjectId, UserId, Version};

use crate::error::{Error, Result};
use crate::home::{self, Home};
use crate::{GetOptions, Options, PutOptions, User};

/// One object on its new server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Moved {
    /// Its name, which stays.
    pub name: String,
    /// What its members need now.
    pub link: Link,
    /// Who has access to it there.
    pub members: BTreeMap<UserId, Access>,
    /// The old server has been caught lying about it. The content may be out of date,
    /// and the object has been shared with nobody, as the ACL might name someone who was revoked.
    pub is_stale: bool,
}

/// The version on the old server that an object was copied from.
#[derive(BorshSerialize, BorshDeserialize)]
struct Copied(Version);

const COPIED: &str = "copied";

ghostor_proto::formats!(Copied = "copied");

impl User {
    /// Copies the objects that the user in `home` owns to the server at `address`, with their metadata
    /// and ACLs, and tells `report` of each. Then `home` is pinned to that server, with the same id
    /// and phrase. If this breaks off, the same call goes on from there.
    ///
    /// It reads from the old server even if that has been caught lying, and deletes nothing there.
    /// An object that it denies or has spoiled is left out, and not reported.
    /// Returns the folder of the former home, which keeps the evidence, the old server's tokens, and
    /// the names of what others shared. `ledger` is as for [`InitOptions::ledger`](crate::InitOptions::ledger).
    pub async fn migrate(
        home: impl AsRef<Path>,
        address: &Address,
        ledger: Option<&str>,
        mut report: impl FnMut(Moved),
    ) -> Result<PathBuf> {
        let old = Self::open_with(&home, Options::default().salvage(true)).await?;
        if old.server().server == address.server {
            return Err(Error::InvalidInput("this home is on that server already".into()));
        }
        let new = old.successor(address, ledger).await?;
        let owned = old.list("").await?.into_iter().filter(|listed| listed.owned);
        let names: BTreeSet<String> = owned.map(|listed| listed.name).collect();
        for name in &names {
            match old.carry(&new, name).await {
                Ok(moved) => report(moved),
                // One object must not keep a user on a server. Any earlier copy of it stays.
                Err(error) if is_lasting(&error) => {}
                Err(error) => return Err(error),
            }
        }
        // What an earlier run copied, and the user has deleted since.
        for listed in new.list("").await?.into_iter().filter(|listed| !names.contains(&listed.name))
        {
            let object = old.own_object(&listed.name)?;
            if new.note_on(object).exists() && !old.home.has_lie_about(object).await? {
                new.delete(&listed.name).await?;
            }
        }
        let (folder, from, to) = (old.folder().to_owned(), old.server().server, address.server);
        drop((old, new));
        blocking(move || home::hand_over(&folder, from, to)).await
    }

    async fn successor(&self, address: &Address, ledger: Option<&str>) -> Result<Self> {
        let folder = home::successor_folder(self.folder(), address.server);
        let mut init = self.home.like_this_one();
        init.ledger = ledger.map(Into::into);
        let home = match Home::open(&folder, init.options.clone()).await {
            Ok(home) if folder.join(home::KEY_FILE).exists() => home,
            Ok(_) | Err(Error::NotInitialized(_)) => {
                home::create(&folder, address, self.keys.seed.clone(), &init).await?
            }
            Err(error) => return Err(error),
        };
        files::create_dir(&folder.join(COPIED))?;
        Ok(Self { home, ..self.clone() })
    }

    async fn carry(&self, new: &Self, name: &str) -> Result<Moved> {
        let object = self.own_object(name)?;
        let (mut members, version) =
            (self.acl(name).await?.into_inner(), self.stat(name).await?.version);
        let copied: Option<Copied> = files::load(&new.note_on(object))?;
        let is_stale = self.home.has_lie_about(object).await?;
        if copied.is_none_or(|Copied(copied)| version > copied && !is_stale) {
            // First, or someone who was revoked since an earlier copy could read this one.
            match new.keep_only(name, &members).await {
                Ok(_) | Err(Error::NotFound(_)) => {}
                Err(error) => return Err(error),
            }
            let download = self.download(name, GetOptions::default()).await?;
            let (version, metadata) = (download.info().version, download.info().metadata.clone());
            new.put_stream(
                name,
                download.into_reader(),
                PutOptions { metadata, ..PutOptions::default() },
            )
            .await?;
            files::save(&new.note_on(object), &Copied(version))?;
        }
        let is_stale = self.home.has_lie_about(object).await?;
        members.retain(|_, _| !is_stale);
        let there = new.keep_only(name, &members).await?;
        for (member, access) in
            members.iter().filter(|(member, access)| there.get(member) != Some(access))
        {
            new.share(name, member, *access).await?;
        }
        let link = Link { address: new.server().clone(), object: new.own_object(name)? };
        Ok(Moved { name: name.into(), link, members, is_stale })
    }

    /// Revokes all but `members`, and returns the ACL as it was.
    async fn keep_only(&self, name: &str, members: &Acl) -> Result<Acl> {
        let acl = self.acl(name).await?.into_inner();
        for gone in acl.keys().filter(|member| !members.contains_key(member)) {
            self.revoke(name, gone).await?;
        }
        Ok(acl)
    }

    fn own_object(&self, name: &str) -> Result<ObjectId> {
        Ok(self.keys.seed.owner_keys(self.server().server, &name.parse()?).object())
    }

    fn note_on(&self, source: ObjectId) -> PathBuf {
        self.folder().join(COPIED).join(source.to_string())
    }
}

/// Whether trying again would find the object denied, altered or unreadable again.
fn is_lasting(error: &Error) -> bool {
    match error {
        Error::NotFound(_) | Error::Unreadable(_) => true,
        // From the old server, in mid-stream.
        Error::Io(io) => matches!(
            io.get_ref().and_then(|inner| inner.downcast_ref()),
            Some(Error::BadReply(_) | Error::Unreadable(_))
        ),
        _ => false,
    }
}
