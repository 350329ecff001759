//! The checks on a submitted request that need no stored state.

use ghostor_proto::crypto::{Checked, Signed};
use ghostor_proto::segment::SegmentList;
use ghostor_proto::wire::{Submit, Transfer};
use ghostor_proto::{
    CheckedHeader, FolderMark, Format, Header, Manifest, Operation, Rejection, Request,
};

use super::Objects;
use crate::tokens::GenuineTokens;

/// A request that came from its own sender, with exactly the things that it names.
pub struct Submission {
    pub request: Signed<Request>,
    pub signature: Option<Checked>,
    pub header: Option<Signed<Header>>,
    pub manifest: Option<Manifest>,
    pub content: Transfer,
    pub tokens: GenuineTokens,
    pub segments: Option<SegmentList>,
}

impl Submission {
    pub fn check(objects: &Objects, submit: Submit) -> Result<Self, Rejection> {
        let Submit { request: signed, ticket, header, manifest, content, tokens, segments } =
            submit;
        let request = signed.claim();
        let invalid = |why: &str| Err(Rejection::Invalid(why.into()));
        objects.require_addressed(request.server)?;
        if request.nonce != ticket.nonce() {
            return Err(Rejection::WrongTicket);
        }

        let checked = header.as_ref().map(|h| CheckedHeader::new(h, objects.id(), request.object));
        let checked = checked.transpose().map_err(|error| Rejection::Invalid(error.to_string()))?;
        if checked.as_ref().map(CheckedHeader::summary) != request.operation.new_header() {
            return invalid("the header is not the one that it names");
        }
        if manifest.as_ref().map(Manifest::digest) != request.operation.new_manifest() {
            return invalid("the manifest is not the one that it names");
        }

        if let Some(mark) = manifest.as_ref().and_then(|manifest| manifest.folder) {
            check_list(&request.operation, mark, segments.as_ref())?;
        }

        let writes_content = match request.operation {
            Operation::Create { .. } | Operation::Commit { .. } => true,
            Operation::SetAcl { discards_content, .. } => discards_content,
            Operation::Get | Operation::Prepare | Operation::Delete { .. } => false,
        };
        let fitting = match content {
            Transfer::Attached | Transfer::Staged(_) => writes_content,
            Transfer::Fetch(_) => request.operation == Operation::Get,
            Transfer::None => !writes_content,
        };
        if !fitting {
            return invalid("the content does not go with this kind of request");
        }
        if let Some(manifest) = &manifest {
            manifest.check_shape().map_err(|error| Rejection::Invalid(error.to_string()))?;
            // Lowering the limit must not lock an owner out of changing the ACL.
            if writes_content {
                objects.require_size(manifest.content.padded_len())?;
            }
        }
        let tokens = objects.spending.check_tokens(&tokens)?;
        let signature = objects.statements.check_ahead(&signed);
        Ok(Self { request: signed, signature, header, manifest, content, tokens, segments })
    }
}

/// Only a conditional COMMIT brings a list: its writer has seen what the list applies to.
fn check_list(
    operation: &Operation,
    mark: FolderMark,
    list: Option<&SegmentList>,
) -> Result<(), Rejection> {
    let invalid = |why: &str| Err(Rejection::Invalid(why.into()));
    let named = match operation {
        Operation::Commit { expected: None, .. } => {
            return invalid("a write to a folder needs a condition");
        }
        Operation::Commit { .. } => mark.list,
        Operation::Create { .. } if mark.list.is_some() => {
            return invalid("a new folder has no segments to list");
        }
        _ => None,
    };
    if list.map(Format::digest) != named {
        return invalid("the list of segments is not the one that it names");
    }
    if list.is_some_and(|list| !list.is_possible()) {
        return invalid("the list of segments is too long, or has a name twice");
    }
    Ok(())
}
