//! Uploads content of more than one part, ahead of the request that installs it.

use ghostor_proto::content::{ContentId, PART_BYTES};
use ghostor_proto::crypto::{Secret, SigningKey, random};
use ghostor_proto::wire::{Credit, Stage, StagingAction, StagingOrder, UploadId};
use ghostor_proto::{Hash, Rejection};

use super::Call;
use super::source::{SealedPart, Source};
use super::tokens::Bill;
use super::view::{Need, View};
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
    call: &'a mut Call,
    key: SigningKey,
    credit: Credit,
    record: UploadRecord,
}

impl<'a> Stager<'a> {
    pub(super) async fn new(call: &'a mut Call, view: &View) -> Result<Self> {
        let record = UploadRecord::open(&call.user.home, call.object).await?;
        Ok(Self { key: call.staging_key(view)?, credit: view.credit, call, record })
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
                return Ok((id, data_key, self.order(id, StagingAction::Count, None).await?));
            }
            self.order(id, StagingAction::Discard, None).await?;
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
        let mut parts = Vec::new();
        let mut next = source.next_part(data_key, Vec::new()).await?;
        let mut spare = Vec::new();
        while let Some(part) = next {
            match self.record.sent.get(parts.len()) {
                Some(sent) if *sent != part.id.root => return Ok(None),
                Some(_) => {}
                None => self.record.will_send(part.id.root).await?,
            }
            let send = async {
                let action = StagingAction::Append { index: part.index, part: part.id };
                if part.index >= held {
                    self.order(upload, action, Some(&part)).await?;
                }
                Ok::<_, Error>(())
            };
            // The next part is read and sealed while this one travels.
            ((), next) = tokio::try_join!(send, source.next_part(data_key, spare))?;
            parts.push(part.id);
            spare = part.ciphertext.into();
            progress.report(source.len().min(parts.len() as u64 * PART_BYTES as u64));
        }
        Ok((parts.len() == self.record.sent.len()).then(|| ContentId::of_parts(&parts)))
    }

    /// Returns how many parts the server holds afterwards.
    async fn order(
        &mut self,
        upload: UploadId,
        action: StagingAction,
        part: Option<&SealedPart>,
    ) -> Result<u64> {
        let (server, object) = (self.call.user.server().server, self.call.object);
        let order = StagingOrder { server, object, upload, action };
        let bytes = part.map(|part| part.index * PART_BYTES as u64 + part.id.padded_len());
        let attached = part.map(|part| part.ciphertext.clone()).unwrap_or_default();
        loop {
            let bill = Bill { bytes, credit: self.credit };
            let tokens = self.call.tokens_for(bill).await?;
            let mut stage = Stage { order: self.key.sign(order.clone()), tokens };
            match self.call.exchange_paying(&mut stage, &attached, bill).await {
                Ok((staged, _)) => {
                    self.call.spent(&stage.tokens);
                    self.credit = staged.credit;
                    return Ok(staged.parts);
                }
                // The ACL has changed. A user who is still a writer goes on with the new key.
                Err(Error::Rejected(Rejection::WrongKey)) => {
                    self.call.attempt().await?;
                    let view = self.call.open(Need::Write).await?;
                    self.key = self.call.staging_key(&view)?;
                }
                Err(error) => return Err(error),
            }
        }
    }
}

impl Call {
    /// The owner uses WSK too wherever a writer could be the one uploading.
    fn staging_key(&mut self, view: &View) -> Result<SigningKey> {
        if let (None, Some(owner)) = (&view.header, &self.owner) {
            return Ok(owner.signing.clone());
        }
        let keys = self.keys(view)?;
        self.write_key(view, &keys)
    }
}
