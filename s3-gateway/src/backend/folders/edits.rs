//! What one request does to a folder. It runs at the commit, on the newest snapshot, so that of two
//! conditional writes on any devices one fails.

use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use ghostor_folders::{Body, Content, Draft, Edit, Error, FolderPath, Node, Spot, Timestamp};
use ghostor_sdk::Metadata;
use s3s::{S3Error, S3Result, s3_error};

use super::keys::{FILE_MARK, Place, info_of, marked};
use crate::backend::Expected;
use crate::conditions::Conditions;
use crate::errors::from_sdk;

#[derive(Clone)]
pub struct KeyEdit {
    place: Place,
    pub act: Act,
    pub refusal: Refusal,
}

/// Why the latest attempt passed, if it did.
#[derive(Clone, Default)]
pub struct Refusal(Arc<Mutex<Option<S3Error>>>);

impl Refusal {
    pub fn take(&self) -> S3Result<()> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take().map_or(Ok(()), Err)
    }
}

#[derive(Clone)]
pub enum Act {
    Write { expected: Expected, metadata: Metadata, origin: Origin },
    Delete,
}

#[derive(Clone)]
pub enum Origin {
    Uploaded(Content),
    /// Another key, which must still be as it was seen. Its pieces may have moved since.
    Copied(Place, Node),
}

#[async_trait]
impl Edit for KeyEdit {
    async fn apply(&self, draft: &mut Draft<'_>) -> Result<bool, Error> {
        let refusal = match self.attempt(draft).await {
            Ok(outcome) => outcome.err(),
            // Other requests in the commit may need none of the damaged part.
            Err(error @ Error::Unreadable { .. }) => Some(from_sdk(error.into())),
            Err(error) => return Err(error),
        };
        let is_made = refusal.is_none();
        *self.refusal.0.lock().unwrap_or_else(PoisonError::into_inner) = refusal;
        Ok(is_made)
    }

    fn upload(&mut self) -> Option<(&FolderPath, &mut Content)> {
        match &mut self.act {
            Act::Write { origin: Origin::Uploaded(content), .. } => {
                Some((&self.place.marked, content))
            }
            _ => None,
        }
    }
}

impl KeyEdit {
    pub fn new(place: Place, act: Act) -> Self {
        Self { place, act, refusal: Refusal::default() }
    }

    async fn attempt(&self, draft: &mut Draft<'_>) -> Result<S3Result<()>, Error> {
        let Act::Write { expected, metadata, origin } = &self.act else {
            return delete(draft, &self.place).await.map(Ok);
        };
        let existing = find(draft, &self.place).await?;
        let verdict = match (expected, existing.as_ref().and_then(|(_, node)| info_of(node))) {
            (Expected::Nothing, Some(_)) => Err(s3_error!(PreconditionFailed)),
            (Expected::Matching(_), None) => Err(s3_error!(NoSuchKey)),
            (Expected::Matching(etag), Some(info)) => {
                Conditions::matching(etag.clone()).require(&info)
            }
            _ => Ok(()),
        };
        let content = match origin {
            _ if verdict.is_err() => return Ok(verdict),
            Origin::Uploaded(content) => Some(content.clone()),
            Origin::Copied(source, seen) => {
                let source = find(draft, source).await?.filter(|(_, node)| node.id() == seen.id());
                source.and_then(|(_, node)| node.content().cloned())
            }
        };
        let Some(content) = content else {
            return Ok(Err(s3_error!(OperationAborted, "the source changed while it was copied")));
        };
        let path = match existing {
            Some((path, _)) => Some(path),
            None => make_room(draft, &self.place).await?,
        };
        let Some(path) = path else {
            return Ok(Err(s3_error!(
                InvalidRequest,
                "something that is no key has its place in the folder"
            )));
        };
        let body =
            Body::File { content, is_executable: false, stamp: 0, metadata: metadata.clone() };
        draft.put(&path, Node { modified: Timestamp::now(), body }).await.map(Ok)
    }
}

async fn find(draft: &Draft<'_>, place: &Place) -> Result<Option<(FolderPath, Node)>, Error> {
    for path in place.paths() {
        if let Spot::Leaf(node) = draft.look(path).await?
            && node.content().is_some()
        {
            return Ok(Some((path.clone(), node)));
        }
    }
    Ok(None)
}

/// Returns a free path for a new key. A file or link where a directory has to be gets a mark.
async fn make_room(draft: &mut Draft<'_>, place: &Place) -> Result<Option<FolderPath>, Error> {
    let mut free = None;
    for path in place.paths() {
        if free.is_none() && draft.look(path).await? == Spot::Absent {
            free = Some(path.clone());
        }
    }
    for above in place.directory.and_above() {
        let (Spot::Leaf(node), Some((parent, name))) = (draft.look(&above).await?, above.split())
        else {
            continue;
        };
        let aside = parent.join(marked(FILE_MARK, &String::from_utf8_lossy(name)).as_bytes());
        match aside {
            Ok(aside) if draft.look(&aside).await? == Spot::Absent => {
                draft.put(&aside, node).await?;
                draft.remove(&above).await?;
            }
            _ => return Ok(None),
        }
    }
    Ok(free)
}

/// A prefix lasts only as long as a key has it.
async fn delete(draft: &mut Draft<'_>, place: &Place) -> Result<(), Error> {
    let mut was_there = false;
    while let Some((path, _)) = find(draft, place).await? {
        draft.remove(&path).await?;
        was_there = true;
    }
    for above in place.directory.and_above().filter(|above| was_there && !above.is_top()) {
        if !draft.is_empty(&above).await? {
            break;
        }
        draft.remove(&above).await?;
    }
    Ok(())
}
