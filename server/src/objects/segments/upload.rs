//! A segment comes in, and is loose.

use std::sync::Arc;

use ghostor_proto::Rejection;
use ghostor_proto::segment::{SegmentTerms, is_segment_len};
use ghostor_proto::wire::{PutSegment, SegmentOrder, SegmentStored};

use crate::clock::{millis, now};
use crate::gate::Solution;
use crate::objects::attachment::{Attachment, Claim, Interruption};
use crate::objects::{Ciphertext, Objects, require_writer};
use crate::records::rows::{Account, Content, Folder, Garbage, Segment, Standing};
use crate::records::{Transaction, keys};

impl Objects {
    pub fn segment_terms(&self) -> SegmentTerms {
        SegmentTerms {
            base_allowance_bytes: self.segment_allowance_bytes,
            loose_seconds: self.staging_expiry.as_secs(),
            grace_seconds: self.grace.as_secs(),
        }
    }

    pub async fn put_segment(
        self: Arc<Self>,
        call: PutSegment,
        ciphertext: Ciphertext,
        solution: Option<Solution>,
    ) -> Result<SegmentStored, Rejection> {
        let SegmentOrder { server, object, content, .. } = *call.order.claim();
        self.require_addressed(server)?;
        if !is_segment_len(content.len) {
            return Err(Rejection::Invalid("a segment is 1 to 256 whole blocks".into()));
        }
        let tokens = self.spending.check_tokens(&call.tokens)?;
        let attachment = Attachment::check(ciphertext, content)?;
        let job = move |objects: &Objects, txn: &mut Transaction, claim: &Claim| {
            let folder = txn.get(&keys::folder(object))?;
            let order = require_writer(txn, object, &call.order)?;
            let mut folder = folder.filter(|f| !f.is_deleted).ok_or(Rejection::NotAFolder)?;
            let account = tokens.spend(txn, object)?;
            Ok(match objects.store_segment(txn, &mut folder, &account, order, claim)? {
                true => Ok(SegmentStored { usage: folder.usage, credit: account.credit }),
                false => Err(Interruption::BlobNeeded),
            })
        };
        self.transact_with(object, Some(attachment), solution, job).await
    }

    /// Returns false if the attachment's blob must be written first.
    fn store_segment(
        &self,
        txn: &mut Transaction,
        folder: &mut Folder,
        account: &Account,
        &SegmentOrder { object, name, content: id, room, .. }: &SegmentOrder,
        claim: &Claim,
    ) -> Result<bool, Rejection> {
        let key = keys::segment(folder.id, name);
        let until = now().saturating_add(millis(self.staging_expiry));
        let standing = Standing::Loose { until };
        if let Some(known) = txn.get(&key)? {
            match known.standing {
                _ if known.id != id => return Err(Rejection::SegmentTaken),
                Standing::Dropped => return Err(Rejection::SegmentDropped),
                Standing::Loose { .. } => txn.put(key, &Segment { standing, ..known }),
                Standing::Held => {}
            }
            return Ok(true);
        }
        folder.usage.loose += id.len;
        let taken = folder.usage.held + folder.usage.loose;
        self.spending.require_credit(account, self.segment_terms().credit_for(taken, room))?;

        // Most commits bring small ones, which so need no file and only one sync.
        let (body, blob) = if id.chunk_count() == 1 {
            (Content::Inline(claim.ciphertext()), None)
        } else {
            let Some(part) = claim.part(txn)? else { return Ok(false) };
            (Content::Parts(vec![part]), Some(part.blob))
        };
        txn.put(key, &Segment { id, blob, standing });
        txn.put(keys::segment_body(folder.id, name), &body);
        txn.put(keys::garbage(until), &Garbage::Loose { folder: folder.id, name });
        txn.put(keys::folder(object), folder);
        Ok(true)
    }
}
