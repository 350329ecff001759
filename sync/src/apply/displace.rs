//! Takes a file's name from it without ever destroying the only copy of anything.
//!
//! A check before a rename leaves a gap in which the user may write. So the file is first moved
//! aside, and only then read, and it is kept unless it holds what the folder has had.

use std::io;

use ghostor_folders::local::Status;
use ghostor_folders::merge::{Leaf, conflict_name};
use ghostor_folders::{Chunker, FolderPath};
use ghostor_proto::Hash;
use ghostor_proto::crypto::random;

use crate::base::read_content;
use crate::disk::Disk;
use crate::names::{self, Reserved, beside, name_of};
use crate::report::Conflict;

pub struct Displacer<'a> {
    pub disk: &'a dyn Disk,
    pub chunker: &'a Chunker,
}

pub enum Displaced {
    /// It held what the survey saw, and is now at this path, from which it may be deleted.
    Spare(FolderPath),
    /// It had changed, and has a new name.
    Kept(Conflict),
    /// It had changed, and is where it was.
    Unmoved,
}

impl Displacer<'_> {
    pub fn remove(&self, path: &FolderPath, seen: &(Leaf, Status)) -> io::Result<Displaced> {
        let Some(aside) = self.aside_for(path, seen, seen.0.content)? else {
            return Ok(Displaced::Unmoved);
        };
        self.disk.rename(path, &aside)?;
        if self.is_known(&aside) {
            return Ok(Displaced::Spare(aside));
        }
        match self.disk.rename(&aside, path) {
            Ok(()) => Ok(Displaced::Unmoved),
            Err(_) => self.keep(&aside, path).map(Displaced::Kept),
        }
    }

    /// Puts `staged`, which holds `content`, in the place of the file that was `seen`.
    pub fn replace(
        &self,
        path: &FolderPath,
        seen: &(Leaf, Status),
        (staged, content): (&FolderPath, Hash),
    ) -> io::Result<Displaced> {
        let Some(aside) = self.aside_for(path, seen, content)? else {
            return Ok(Displaced::Unmoved);
        };
        self.disk.rename(staged, &aside)?;
        match self.disk.exchange(&aside, path) {
            Ok(()) if self.is_known(&aside) => Ok(Displaced::Spare(aside)),
            Ok(()) => self.keep(&aside, path).map(Displaced::Kept),
            Err(error) => {
                self.disk.rename(&aside, staged)?;
                if error.kind() != io::ErrorKind::Unsupported {
                    return Err(error);
                }
                // The name is then free for a moment.
                let displaced = self.remove(path, seen)?;
                if !matches!(displaced, Displaced::Unmoved) {
                    self.disk.rename(staged, path)?;
                }
                Ok(displaced)
            }
        }
    }

    pub fn clear_leftover(&self, leftover: &FolderPath) -> io::Result<Option<Conflict>> {
        match names::reserved(name_of(leftover)) {
            Some(Reserved::Aside { name, .. }) if !self.is_known(leftover) => {
                self.keep(leftover, &beside(leftover, name)?).map(Some)
            }
            _ => self.disk.remove_file(leftover).map(|()| None),
        }
    }

    /// Gives what is at `from` the name `copy`, or a like one if that is taken.
    pub fn rename_to_copy(
        &self,
        from: &FolderPath,
        path: &FolderPath,
        copy: FolderPath,
    ) -> io::Result<Conflict> {
        let copy = match self.disk.rename(from, &copy) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                let other = any_copy_of(path)?;
                self.disk.rename(from, &other).map(|()| other)?
            }
            renamed => renamed.map(|()| copy)?,
        };
        Ok(Conflict { path: path.clone(), copy })
    }

    pub fn keep(&self, aside: &FolderPath, path: &FolderPath) -> io::Result<Conflict> {
        self.rename_to_copy(aside, path, any_copy_of(path)?)
    }

    /// `None` if the file has plainly changed, which spares a conflict.
    fn aside_for(
        &self,
        path: &FolderPath,
        (leaf, status): &(Leaf, Status),
        successor: Hash,
    ) -> io::Result<Option<FolderPath>> {
        let aside = beside(path, &names::aside(name_of(path), [leaf.content, successor]))?;
        Ok(self.disk.status(path)?.is_untouched_since(status).then_some(aside))
    }

    fn is_known(&self, aside: &FolderPath) -> bool {
        let Some(Reserved::Aside { known, .. }) = names::reserved(name_of(aside)) else {
            return false;
        };
        read_content(self.disk, self.chunker, aside)
            .is_ok_and(|(_, content)| names::is_among(&content, known))
    }
}

fn any_copy_of(path: &FolderPath) -> io::Result<FolderPath> {
    beside(path, &conflict_name(name_of(path), &Hash(random())))
}
