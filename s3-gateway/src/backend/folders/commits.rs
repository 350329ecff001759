//! Requests that wait at the same time share one commit, and each is answered only after it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use ghostor_folders::{Change, Progress};
use ghostor_sdk::Error;
use ghostor_sdk::folder::Folder;
use s3s::{S3Error, S3Result, s3_error};
use tokio::io::AsyncRead;
use tokio::sync::oneshot;

use super::edits::{Act, KeyEdit, Origin};
use crate::errors::from_sdk;

/// For each bucket with a commit under way, what waits for the next.
#[derive(Clone, Default)]
pub struct Commits(Arc<Mutex<HashMap<String, Vec<Waiting>>>>);

struct Waiting {
    edit: KeyEdit,
    content: Option<Bytes>,
    answer: oneshot::Sender<S3Result<()>>,
}

impl Commits {
    /// `content` is uploaded, and takes the place of the edit's own.
    pub async fn share(
        &self,
        bucket: Folder,
        edit: KeyEdit,
        content: Option<Bytes>,
    ) -> S3Result<()> {
        let (answer, answered) = oneshot::channel();
        {
            let mut buckets = self.buckets();
            if !buckets.contains_key(bucket.name()) {
                // On a task of its own, so that a client that hangs up fails no other.
                tokio::spawn(self.clone().commit_all(bucket.clone()));
            }
            buckets.entry(bucket.name().into()).or_default().push(Waiting {
                edit,
                content,
                answer,
            });
        }
        answered.await.unwrap_or_else(|_| Err(s3_error!(InternalError)))
    }

    async fn commit_all(self, bucket: Folder) {
        while let Some(mut group) = self.next_group(bucket.name()) {
            let mut outcome = commit(&bucket, &group).await;
            // Deleting is the way to room, and must not fail for a write that does not fit.
            if matches!(outcome, Err(Error::FolderFull)) {
                let (writes, others): (Vec<_>, Vec<_>) =
                    group.into_iter().partition(|waiting| waiting.content.is_some());
                if !writes.is_empty() && !others.is_empty() {
                    outcome = commit(&bucket, &others).await;
                }
                answer(writes, Err(Error::FolderFull));
                group = others;
            }
            answer(group, outcome);
        }
    }

    fn next_group(&self, bucket: &str) -> Option<Vec<Waiting>> {
        let mut buckets = self.buckets();
        let group = buckets.get_mut(bucket).map(std::mem::take).filter(|group| !group.is_empty());
        if group.is_none() {
            buckets.remove(bucket);
        }
        group
    }

    fn buckets(&self) -> MutexGuard<'_, HashMap<String, Vec<Waiting>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn commit(bucket: &Folder, group: &[Waiting]) -> Result<(), Error> {
    let mut change = bucket.tree().await?.change();
    for Waiting { edit, content, .. } in group {
        let mut edit = edit.clone();
        if let (Some(content), Act::Write { origin, .. }) = (content, &mut edit.act) {
            (change, *origin) = upload(change, &content[..]).await?;
        }
        change.edit(edit);
    }
    Ok(change.commit().await.map(drop)?)
}

fn answer(group: Vec<Waiting>, outcome: Result<(), Error>) {
    let failure = outcome.err().map(in_bucket);
    let shared = |all: &S3Error| {
        S3Error::with_message(all.code().clone(), all.message().unwrap_or_default().to_owned())
    };
    for Waiting { edit, answer, .. } in group {
        let _ = answer.send(failure.as_ref().map(shared).map_or_else(|| edit.refusal.take(), Err));
    }
}

/// If it fails, the room that the change has taken is given back.
pub async fn upload(
    mut change: Change,
    content: impl AsyncRead + Send + Unpin,
) -> Result<(Change, Origin), Error> {
    match change.upload(content, &Progress::default()).await {
        Ok(content) => Ok((change, Origin::Uploaded(content))),
        Err(error) => {
            change.abandon(&error).await;
            Err(error.into())
        }
    }
}

pub fn in_bucket(error: impl Into<Error>) -> S3Error {
    match error.into() {
        Error::NotFound(_) | Error::FolderNotFound(_) => s3_error!(NoSuchBucket),
        full @ Error::FolderFull => {
            s3_error!(AccessDenied, "{full}; or make room with `ghostor folder rm` and `prune`")
        }
        other => from_sdk(other),
    }
}
