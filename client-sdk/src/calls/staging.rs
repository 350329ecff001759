//! Uploads content of more than one part, ahead of the request that installs it.

use std::sync::{Mutex, PoisonError};

use ghostor_proto::content::{ContentId, PART_BYTES};
use ghostor_proto::crypto::{Secret, random};
use ghostor_proto::wire::{StagingAction, UploadId};
use ghostor_proto::{Hash, Rejection};
use tokio::sync::mpsc;

use super::Call;
use super::courier::Courier;
use super::source::{SealedPart, Source};
use super::view::View;
use crate::error::{Error, Result};
use crate::home::{Begun, UploadRecord};
use crate::options::Progress;

/// How often an upload starts over because its source changed or the server dropped it.
const MAX_RESTARTS: u32 = 3;

pub struct Staged {
    pub upload: UploadId,
    pub content: ContentId,
    pub data_key: Secret,
    pub record: UploadRecord,
}

pub struct Stager<'a> {
    courier: Courier<'a>,
    record: UploadRecord,
}

impl<'a> Stager<'a> {
    pub(super) async fn new(call: &'a mut Call, view: &View) -> Result<Self> {
        let record = UploadRecord::open(&call.user.home, call.object).await?;
        Ok(Self { courier: Courier::new(call, view)?, record })
    }

    pub async fn upload(mut self, source: &mut Source<'_>, progress: &Progress) -> Result<Staged> {
        for restart in 0..=MAX_RESTARTS {
            let (upload, data_key, held) =
                self.resume_or_begin(source.fingerprint(), restart == 0).await?;
            match self.send_parts(source, upload, &data_key, held, progress).await {
                Ok(Some(content)) => {
                    // The key is about to leave in a manifest. Members may learn it then, so
                    // nothing more may ever be sealed with it.
                    self.record.begin(Begun { id: upload, resume: None }).await?;
                    return Ok(Staged { upload, content, data_key, record: self.record });
                }
                Ok(None) | Err(Error::Rejected(Rejection::StagingIncomplete { .. })) => {
                    self.courier.finish().await;
                    source.rewind()?;
                }
                Err(error) => return Err(error),
            }
        }
        Err(Error::Contended)
    }

    /// Returns the upload, its data key, and how many parts the server holds.
    async fn resume_or_begin(
        &mut self,
        source: Option<Hash>,
        may_resume: bool,
    ) -> Result<(UploadId, Secret, u64)> {
        if let Some(Begun { id, resume }) = self.record.begun.clone() {
            // The record may be from a backup and lack parts that were sent, so the recorded roots
            // alone are not enough: the source must be the same one, untouched.
            if let Some((_, data_key)) =
                resume.filter(|(was, _)| may_resume && Some(*was) == source)
            {
                return Ok((id, data_key, self.courier.order(id, StagingAction::Count).await?));
            }
            self.courier.order(id, StagingAction::Discard).await?;
        }
        let (id, data_key) = (UploadId(random()), Secret::generate());
        self.record
            .begin(Begun { id, resume: source.map(|source| (source, data_key.clone())) })
            .await?;
        Ok((id, data_key, 0))
    }

    /// Returns `None` if the source is not what an earlier run sent.
    async fn send_parts(
        &mut self,
        source: &mut Source<'_>,
        upload: UploadId,
        data_key: &Secret,
        held: u64,
        progress: &Progress,
    ) -> Result<Option<ContentId>> {
        let (spare, (hand_over, mut sealed)) =
            (Spare::default(), mpsc::channel::<(SealedPart, u64)>(1));
        let send = async {
            // The parts so far, and how much of the source each one ends at.
            let (mut parts, mut ends, mut has_all) = (Vec::new(), Vec::new(), false);
            while !(has_all && self.courier.is_idle()) {
                let is_ready = !has_all && self.courier.has_room();
                tokio::select! {
                    biased;
                    answer = self.courier.answer() => {
                        if let Some(part) = self.courier.settle(answer).await? {
                            progress.report(ends[part.index as usize]);
                            spare.keep(part);
                        }
                    }
                    next = sealed.recv(), if is_ready => {
                        let Some((part, end)) = next else { has_all = true; continue };
                        match self.record.sent.get(parts.len()) {
                            Some(sent) if *sent != part.id.root => return Err(Halt::OtherSource),
                            Some(_) => {}
                            None => self.record.will_send(part.id.root).await.map_err(Error::from)?,
                        }
                        parts.push(part.id);
                        ends.push(end);
                        if part.index >= held {
                            self.courier.send(upload, part).await?;
                        } else {
                            progress.report(end);
                            spare.keep(part);
                        }
                    }
                }
            }
            Ok(parts)
        };
        let parts = match tokio::try_join!(send, seal(source, data_key, &spare, hand_over)) {
            Ok((parts, ())) => Some(parts).filter(|parts| parts.len() == self.record.sent.len()),
            Err(Halt::OtherSource) => None,
            Err(Halt::Failed(error)) => return Err(error),
        };
        self.courier.finish().await;
        Ok(parts.map(|parts: Vec<_>| ContentId::of_parts(&parts)))
    }
}

enum Halt {
    OtherSource,
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Reads and seals one part ahead of those that are being recorded and sent.
async fn seal(
    source: &mut Source<'_>,
    data_key: &Secret,
    spare: &Spare,
    hand_over: mpsc::Sender<(SealedPart, u64)>,
) -> std::result::Result<(), Halt> {
    while let Ok(room) = hand_over.reserve().await
        && let Some(part) = source.next_part(data_key, spare.take()).await?
    {
        let end = source.len().min((part.index + 1) * PART_BYTES as u64);
        room.send((part, end));
    }
    Ok(())
}

/// The buffers of parts that are done with.
#[derive(Default)]
struct Spare(Mutex<Vec<Vec<u8>>>);

impl Spare {
    fn keep(&self, part: SealedPart) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(part.ciphertext.into());
    }

    fn take(&self) -> Vec<u8> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).pop().unwrap_or_default()
    }
}
