//! Sends one signed request, and checks and journals the answer.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use ghostor_proto::crypto::{Signed, SigningKey};
use ghostor_proto::segment::SegmentList;
use ghostor_proto::wire::{Submit, SubmitReply, Transfer};
use ghostor_proto::{
    Entry, Format, Header, HeaderSummary, Installed, Manifest, Operation, Outcome, Receipt,
    Refusal, Rejection, Request, Ticket,
};

use super::Call;
use super::continuity::break_between;
use super::spool::Spool;
use super::tokens::Bill;
use super::view::View;
use crate::error::{Error, Result};
use crate::home::Evidence;
use crate::transport::Body;

/// How often a COMMIT is sent again with the segments that the server lacked.
const MAX_REFILLS: u32 = 4;

/// An operation with what it names.
#[derive(Clone)]
pub struct Order {
    pub operation: Operation,
    pub header: Option<Signed<Header>>,
    pub manifest: Option<Manifest>,
    pub content: Transfer,
    pub attached: Bytes,
    /// For a folder's COMMIT: its list, and where the segments that it adds are kept.
    pub segments: Option<(SegmentList, Arc<Spool>)>,
}

impl From<Operation> for Order {
    fn from(operation: Operation) -> Self {
        Self {
            operation,
            header: None,
            manifest: None,
            content: Transfer::None,
            attached: Bytes::new(),
            segments: None,
        }
    }
}

/// A checked receipt for the call's own request.
pub struct Entered {
    pub entry: Entry,
    /// Not checked yet.
    pub manifest: Option<Installed>,
    pub body: Body,
    pub sent: Submit,
}

impl Call {
    /// Returns `None` if the request was refused for good, so that the call may start over.
    pub(super) async fn send(
        &mut self,
        view: &View,
        key: &SigningKey,
        order: Order,
    ) -> Result<Option<Entered>> {
        let Order { operation, header, manifest, content, attached, segments } = order;
        let (segments, spool) = segments.unzip();
        let opened = view.statement.claim();
        let (server, object, ticket) = (opened.server, opened.object, Ticket::generate());
        let (epoch, nonce, mutates) = (opened.epoch, ticket.nonce(), operation.mutates());
        let request = Request { server, object, epoch, header: opened.header, nonce, operation };

        let written = manifest.as_ref().filter(|_| content != Transfer::None);
        let bill = Bill { bytes: written.map(|m| m.content.padded_len()), credit: view.credit };
        let tokens = self.tokens_for(bill).await?;
        if mutates {
            self.notes.evidence.push(Evidence::Unanswered(request.clone()));
            self.save_notes().await?;
        }
        let request = key.sign(request);
        let sent = Submit { request, ticket, header, manifest, content, tokens, segments };
        match self.deliver(view, sent, &attached, bill, spool.as_deref()).await {
            // Only a signed answer settles a change. A server can say "no" and apply it anyway.
            Err(cause) if mutates => Err(Error::OutcomeUnknown(Box::new(cause))),
            result => result,
        }
    }

    async fn deliver(
        &mut self,
        view: &View,
        mut sent: Submit,
        attached: &Bytes,
        bill: Bill,
        spool: Option<&Spool>,
    ) -> Result<Option<Entered>> {
        let mut refills = 0..MAX_REFILLS;
        let (reply, body) = loop {
            match (self.exchange_paying(None, &mut sent, attached, bill).await, spool) {
                // That settles nothing, so no other COMMIT may take this one's place.
                (Err(Error::Rejected(Rejection::SegmentsMissing { names })), Some(spool))
                    if refills.next().is_some() =>
                {
                    // By our own list, so that the server cannot ask for one a thousand times.
                    let missing: HashSet<_> = names.into_iter().collect();
                    let added = sent.segments.iter().flat_map(|list| &list.add).copied();
                    let names: Vec<_> = added.filter(|name| missing.contains(name)).collect();
                    Box::pin(self.upload_again(spool, &names)).await?
                }
                (answer, _) => break answer?,
            }
        };
        match reply {
            SubmitReply::Refused(refusal) => {
                self.accept_refusal(refusal, sent.request.claim())?;
                self.keep(view);
                Ok(None)
            }
            SubmitReply::Entered { receipt, manifest } => {
                let current = view.header.as_ref().map(|header| header.summary());
                let entry = self.accept_receipt(receipt, &sent.request, current)?;
                self.spent(&sent.tokens);
                Ok(Some(Entered { entry, manifest, body, sent }))
            }
        }
    }

    fn accept_refusal(&mut self, refusal: Signed<Refusal>, request: &Request) -> Result<()> {
        let Request { server, object, epoch, .. } = *request;
        let ours = Refusal { server, object, epoch, request: request.digest() };
        if self.user.home.server().check(&refusal) != Ok(&ours) {
            return Err(Error::bad_reply("the refusal is not signed for this request"));
        }
        self.notes.evidence.push(Evidence::Refusal(refusal));
        Ok(())
    }

    fn accept_receipt(
        &mut self,
        receipt: Receipt,
        request: &Signed<Request>,
        current: Option<&HeaderSummary>,
    ) -> Result<Entry> {
        let entry = self.user.home.server().check(&receipt).ok().filter(|e| e.request == *request);
        let entry =
            entry.ok_or(Error::bad_reply("the receipt is not signed for this request"))?.clone();
        // Journaled before the other checks: a receipt that breaks the rules is evidence.
        self.notes.evidence.push(Evidence::Receipt(receipt.clone()));
        if !fits_its_request(&entry, current) {
            self.notes.is_doubted = true;
            return Err(Error::bad_reply("the receipt breaks the rules; run `ghostor verify`"));
        }
        match self.known.last.as_ref().and_then(|last| break_between(last, &entry)) {
            Some(how) => self.contradicted(how, Evidence::Receipt(receipt)),
            None => self.known.last = Some(entry.clone()),
        }
        Ok(entry)
    }
}

/// Whether the transition function could give this entry, whatever came before it.
fn fits_its_request(entry: &Entry, current: Option<&HeaderSummary>) -> bool {
    let (operation, state) = (entry.operation(), entry.state);
    let has_content = state.manifest.is_some();
    let outcome_fits = match (operation, entry.outcome) {
        (Operation::Get, Outcome::Read) | (Operation::Prepare, Outcome::Prepared) => has_content,
        (Operation::Get, Outcome::Deleted) | (Operation::Prepare, Outcome::Conflict) => {
            !has_content
        }
        (Operation::Commit { expected: None, .. }, Outcome::Superseded) => has_content,
        (_, Outcome::Applied) => operation.mutates() && state.manifest == operation.new_manifest(),
        (_, Outcome::Conflict) => operation.mutates(),
        _ => false,
    };
    let installed = operation.new_header().filter(|_| entry.outcome == Outcome::Applied);
    outcome_fits
        && entry.epoch == entry.request.claim().epoch
        && installed.or(current) == Some(&state.header)
}
