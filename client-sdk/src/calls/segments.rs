//! Uploading and reading a folder's segments, and paying for their room. None of it makes an entry.

use bytes::Bytes;
use ghostor_io::ReadError;
use ghostor_proto::segment::{Blocks, Room, SegmentName, Usage};
use ghostor_proto::wire::{PutSegment, ReadOrder, ReadSegments, SegmentOrder};
use ghostor_proto::{HeaderId, ObjectId, ObjectKeys, Rejection, ServerId};
use tokio::time::Instant;

use super::Call;
use super::spool::{Segment, Spool};
use super::view::{Need, View};
use crate::error::{Error, Result};
use crate::transport::{Body, Line};

/// A view of a folder, with the user's keys in it.
pub struct Pass {
    pub view: View,
    pub keys: ObjectKeys,
    pub header: HeaderId,
    pub opened_at: Instant,
}

impl Pass {
    fn subject(&self) -> (ServerId, ObjectId) {
        let opened = self.view.statement.claim();
        (opened.server, opened.object)
    }

    pub async fn upload(&self, line: &mut Line, segment: &Segment, room: Room) -> Result<()> {
        let key = self.keys.write.as_ref().ok_or(Error::Rejected(Rejection::WrongKey))?;
        let (server, object) = self.subject();
        let order = SegmentOrder { server, object, name: segment.name, content: segment.id, room };
        let call = PutSegment { order: key.sign(order), tokens: Vec::new() };
        line.exchange(&call, &segment.bytes).await.map(drop)
    }

    /// What comes back is not checked here, but against the root.
    pub async fn fetch(&self, line: &mut Line, ranges: &[Blocks]) -> Result<Vec<Option<Bytes>>> {
        if !Blocks::fit_one_read(ranges) {
            return Err(Error::InvalidInput("the ranges are too many for one read".into()));
        }
        let (server, object) = self.subject();
        let order = ReadOrder { server, object, header: self.header, ranges: ranges.to_vec() };
        let (call, mut backoff) =
            (ReadSegments { order: self.keys.read.sign(order) }, line.backoff());
        loop {
            let (reply, body) = line.exchange(&call, &Bytes::new()).await?;
            if reply.present.len() != ranges.len() {
                return Err(Error::bad_reply("it does not answer the ranges that were asked for"));
            }
            match blocks_in(body, ranges, &reply.present).await {
                Ok(blocks) => return Ok(blocks),
                Err(lost) => line.wait_to_retry(lost.into(), &mut backoff).await?,
            }
        }
    }
}

async fn blocks_in(
    mut body: Body,
    ranges: &[Blocks],
    present: &[bool],
) -> std::result::Result<Vec<Option<Bytes>>, ReadError> {
    let mut answers = Vec::with_capacity(ranges.len());
    for (range, is_present) in ranges.iter().zip(present) {
        let len = if *is_present { range.byte_len() as usize } else { 0 };
        let mut bytes = Vec::with_capacity(len);
        body.append_to(&mut bytes, len).await?;
        answers.push(is_present.then(|| bytes.into()));
    }
    body.finish(0).await.map(|()| answers)
}

impl Call {
    pub(super) async fn pass(&mut self, need: Need) -> Result<Pass> {
        let view = self.open(need).await?;
        let keys = self.keys(&view)?;
        let header = view.statement.claim().header.ok_or_else(|| self.error(Error::NotFound))?;
        Ok(Pass { view, keys, header, opened_at: Instant::now() })
    }

    /// Pays until the credit covers what `needed` makes of the folder's usage, and returns a view
    /// that shows so. The lock keeps two processes from paying for the same room.
    pub(super) async fn cover(
        &mut self,
        spool: &Spool,
        needed: impl Fn(Usage) -> u64,
    ) -> Result<Pass> {
        let _alone = self.user.home.lock_credit(self.object).await?;
        loop {
            let pass = self.pass(Need::Write).await?;
            self.write_key(&pass.view, &pass.keys)?;
            let Some(usage) = pass.view.usage else { return Ok(pass) };
            let price = self.user.home.server().descriptor().tokens_for(needed(usage));
            match price.saturating_sub(pass.view.credit.0) {
                0 => return Ok(pass),
                lacking => self.pay_for_room(lacking, spool.total()).await?,
            }
        }
    }

    /// Answers `SegmentsMissing`. The COMMIT is then sent again, and that tells how things stand.
    pub(super) async fn upload_again(
        &mut self,
        spool: &Spool,
        names: &[SegmentName],
    ) -> Result<()> {
        let mut pass = self.pass(Need::Write).await?;
        for name in names {
            let unknown = || Error::bad_reply("it lacks a segment that was not loose");
            let segment = spool.find(*name).await?.ok_or_else(unknown)?;
            let mut stored = pass.upload(&mut self.line, &segment, Room::Allowance).await;
            if let Err(Error::Rejected(Rejection::NeedsCredit { .. })) = stored {
                pass = self.cover(spool, |usage| with_more(usage, segment.id.len)).await?;
                stored = pass.upload(&mut self.line, &segment, Room::Allowance).await;
            }
            match stored {
                Err(Error::Rejected(Rejection::WrongKey | Rejection::NotAFolder)) => break,
                other => other?,
            }
        }
        Ok(())
    }
}

/// The room that the segments take, with `len` bytes more.
pub fn with_more(usage: Usage, len: u64) -> u64 {
    usage.held.saturating_add(usage.loose).saturating_add(len)
}
