//! Looking things up, listing, and changing names and attributes.

use std::mem::discriminant;

use ghostor_folders::Timestamp;
use rustix::io::Errno;

use super::files::Opening;
use super::open_file::OpenFile;
use super::{Fs, MAX_NAME_BYTES, Number};
use crate::backlog::Birth;
use crate::entry::{Attributes, Entry, Kind};
use crate::error::Result;
use crate::ops::Op;
use crate::options::Consistency;

#[derive(Clone, Copy)]
pub struct Changes {
    /// Otherwise no `close` follows, to store a new size.
    pub is_by_handle: bool,
    pub size: Option<u64>,
    pub modified: Option<Timestamp>,
    pub is_executable: Option<bool>,
}

impl Fs {
    pub async fn lookup(&self, parent: Number, name: &[u8]) -> Result<(Number, Attributes)> {
        self.volume.roots.freshen().await?;
        self.lookup_as_it_stands(parent, name).await
    }

    pub async fn lookup_as_it_stands(
        &self,
        parent: Number,
        name: &[u8],
    ) -> Result<(Number, Attributes)> {
        let _steady = self.names.read().await;
        let entry = self.volume.view().find(&self.path_in(parent, name)?).await?.0;
        let missing = if name.len() > MAX_NAME_BYTES { Errno::NAMETOOLONG } else { Errno::NOENT };
        if let (None, inodes) = (&entry, &mut self.inodes()) {
            inodes.named(parent, name).inspect(|number| inodes.detach(*number));
        }
        Ok(self.enter(parent, name, &entry.ok_or(missing)?))
    }

    /// The kernel keeps pages by inode, so a new version of a file that is open gets another.
    pub(super) fn enter(&self, parent: Number, name: &[u8], entry: &Entry) -> (Number, Attributes) {
        let (inodes, mut attributes) = (&mut *self.inodes(), entry.attributes());
        if let Some(number) = inodes.named(parent, name)
            && let Ok(inode) = inodes.get(number)
        {
            let open = inode.open.as_ref().filter(|_| self.volume.options.is_close_to_open);
            let open = open
                .map(|open| open.state())
                .map(|state| (state.file.attributes(), state.is_current(entry)));
            match open {
                _ if discriminant(&inode.attributes.kind) != discriminant(&attributes.kind) => {
                    inodes.detach(number)
                }
                Some((own, true)) => attributes = own,
                Some((_, false)) => inodes.detach(number),
                None => {}
            }
        }
        let number = inodes.enter(parent, name, attributes);
        if let (Ok(inode), Consistency::Linearizable) =
            (inodes.get(number), self.volume.options.consistency)
        {
            inode.seen = entry.file().map(|_| Box::new(entry.node()));
        }
        (number, attributes)
    }

    pub fn forget(&self, number: Number, lookups: u64) {
        self.inodes().forget(number, lookups);
    }

    /// What has been removed stays as it was last seen. Also returns whether it still has a name.
    pub async fn attributes(&self, number: Number) -> Result<(Attributes, bool)> {
        let open = self.inodes().get(number)?.open.clone();
        let is_own = open.is_some()
            && (self.volume.options.is_close_to_open || self.inodes().path(number).is_none());
        if !is_own {
            self.volume.roots.freshen().await?;
        }
        self.attributes_as_they_stand(number, is_own).await
    }

    async fn attributes_as_they_stand(
        &self,
        number: Number,
        is_own: bool,
    ) -> Result<(Attributes, bool)> {
        let _steady = self.names.read().await;
        let path = self.inodes().path(number);
        let found = match path.as_ref().filter(|_| !is_own) {
            Some(path) => self.volume.view().find(path).await?.0.map(|entry| entry.attributes()),
            None => None,
        };
        let inodes = &mut *self.inodes();
        let inode = inodes.get(number)?;
        let own = inode.open.as_ref().map(|open| open.state().file.attributes());
        let found =
            found.filter(|found| discriminant(&found.kind) == discriminant(&inode.attributes.kind));
        let found = found.filter(|_| own.is_none() || !self.volume.options.is_close_to_open);
        inode.attributes = found.or(own).unwrap_or(inode.attributes);
        Ok((inode.attributes, path.is_some()))
    }

    pub async fn set_attributes(
        &self,
        number: Number,
        changes: Changes,
    ) -> Result<(Attributes, bool)> {
        self.volume.require_writable()?;
        let Changes { is_by_handle, size, modified, is_executable } = changes;
        if let Some(size) = size {
            self.open(number, Opening { is_writing: true, truncates: false }).await?;
            let resized = self.resize(number, size).await;
            let stored = if is_by_handle { Ok(()) } else { self.flush(number).await };
            self.let_go(number);
            resized.and(stored)?;
        }
        let kind = self.inodes().get(number)?.attributes.kind;
        let is_executable = is_executable.filter(|_| matches!(kind, Kind::File { .. }));
        if modified.is_some() || is_executable.is_some() {
            self.dress(number, modified, is_executable).await?;
        }
        self.attributes_as_they_stand(number, false).await
    }

    async fn dress(
        &self,
        number: Number,
        modified: Option<Timestamp>,
        is_executable: Option<bool>,
    ) -> Result<()> {
        let is_private =
            self.volume.options.is_close_to_open || self.inodes().path(number).is_none();
        // Its last handle may be released at any moment.
        let Some(open) = is_private.then(|| self.inodes().hold(number)).flatten() else {
            return self.dress_path(number, modified, is_executable).await;
        };
        let dressed = self.dress_open(number, &open, (modified, is_executable)).await;
        let stored = self.flush_at_release(number, false).await;
        self.let_go(number);
        dressed.and(stored)
    }

    async fn dress_open(
        &self,
        number: Number,
        open: &OpenFile,
        (modified, is_executable): (Option<Timestamp>, Option<bool>),
    ) -> Result<()> {
        let in_order = open.storing.lock().await;
        let (mut file, _) = open.state().snapshot();
        let was_dirty = open.state().is_dirty;
        if was_dirty || self.volume.defers() {
            open.state().change(|file| file.dress(modified, is_executable));
            drop(in_order);
            // Otherwise it goes with the writes.
            return if was_dirty { Ok(()) } else { self.flush(number).await };
        }
        // Storing the file would undo what another device has written since it was opened.
        self.dress_path(number, modified, is_executable).await?;
        file.dress(modified, is_executable);
        open.state().dressed_as(&Entry::File(file).node());
        Ok(())
    }

    async fn dress_path(
        &self,
        number: Number,
        modified: Option<Timestamp>,
        is_executable: Option<bool>,
    ) -> Result<()> {
        let _alone = self.names.write().await;
        let Some(path) = self.inodes().path(number) else { return Ok(()) };
        self.volume.change(Op::Dress { path, modified, is_executable }, Birth::Complete).await
    }

    pub async fn link_target(&self, number: Number) -> Result<Vec<u8>> {
        let _steady = self.names.read().await;
        let path = self.inodes().path(number).ok_or(Errno::NOENT)?;
        let entry = self.volume.view().find(&path).await?.0.ok_or(Errno::NOENT)?;
        Ok(entry.target().ok_or(Errno::INVAL)?.into())
    }

    /// With `.` and `..`.
    pub async fn list(&self, directory: Number) -> Result<Vec<(Vec<u8>, Number, Kind)>> {
        self.volume.roots.freshen().await?;
        let _steady = self.names.read().await;
        let path = self.inodes().path(directory).ok_or(Errno::NOENT)?;
        let entries = self.volume.view().list(&path).await?;
        let inodes = self.inodes();
        let dots = [(".", directory), ("..", inodes.parent(directory))];
        let numbered = |(name, entry): (Vec<u8>, Entry)| {
            let number = inodes.number_for(directory, &name);
            (name, number, entry.attributes().kind)
        };
        let dots = dots.into_iter().map(|(name, number)| (name.into(), number, Kind::Directory));
        Ok(dots.chain(entries.into_iter().map(numbered)).collect())
    }

    pub async fn make(
        &self,
        parent: Number,
        name: &[u8],
        entry: Entry,
    ) -> Result<(Number, Attributes)> {
        self.volume.require_room()?;
        let _alone = self.names.write().await;
        let create = Op::Create { path: self.new_path_in(parent, name)?, entry: entry.clone() };
        self.volume.change(create, Birth::Complete).await?;
        Ok(self.enter_new(parent, name, &entry))
    }

    /// An inode that has the name is of something that another device has removed.
    pub(super) fn enter_new(
        &self,
        parent: Number,
        name: &[u8],
        entry: &Entry,
    ) -> (Number, Attributes) {
        let earlier = self.inodes().named(parent, name);
        earlier.inspect(|earlier| self.inodes().detach(*earlier));
        self.enter(parent, name, entry)
    }

    pub async fn remove(&self, parent: Number, name: &[u8], is_directory: bool) -> Result<()> {
        let _alone = self.names.write().await;
        let remove = Op::Remove { path: self.path_in(parent, name)?, is_directory };
        self.volume.change(remove, Birth::Complete).await?;
        self.inodes().unlink(parent, name);
        Ok(())
    }

    pub async fn rename(
        &self,
        from: (Number, &[u8]),
        to: (Number, &[u8]),
        may_replace: bool,
    ) -> Result<()> {
        let _alone = self.names.write().await;
        let rename = Op::Rename {
            from: self.path_in(from.0, from.1)?,
            to: self.new_path_in(to.0, to.1)?,
            may_replace,
        };
        self.volume.change(rename, Birth::Complete).await?;
        self.inodes().rename(from, to);
        Ok(())
    }
}
