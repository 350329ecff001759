//! What a client reads from a server or a ledger, and its first checks.
#![no_main]

use ghostor_fuzz::{canonical, header_of, measure};
use ghostor_ledger::mock::{Identity, Published, ReadReply};
use ghostor_proto::segment::{Room, SegmentTerms};
use ghostor_proto::token::TokenKey;
use ghostor_proto::wire::*;
use ghostor_proto::{Chain, CheckedManifest, Rejection, ServerIdentity};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    canonical::<Staged>(bytes);
    canonical::<SegmentStored>(bytes);
    canonical::<SegmentsRead>(bytes);
    canonical(bytes).map(|terms: SegmentTerms| terms.credit_for(u64::MAX, Room::Allowance));
    canonical::<Credit>(bytes);
    canonical::<IssuedTokens>(bytes);
    canonical::<Identity>(bytes);
    canonical::<Published>(bytes);
    canonical::<ReadReply>(bytes);
    if let Some(rejection) = canonical::<Rejection>(bytes) {
        assert!(!rejection.to_string().contains(char::is_control));
    }
    if let Some(Description { descriptor, ledger_url }) = canonical(bytes) {
        descriptor.tokens_for(u64::MAX);
        let _ = TokenKey::of(&ServerIdentity::new(descriptor));
        ledger_url.map(|url| ghostor_ledger::urls_in(&url));
    }
    if let Some(OpenReply { header: Some(header), manifest: Some(installed), .. }) =
        canonical(bytes)
        && let Some(header) = header_of(&header, installed.request.claim())
    {
        let _ = CheckedManifest::new(installed, &header);
    }
    if let Some(SubmitReply::Entered { manifest: Some(installed), .. }) = canonical(bytes) {
        measure(installed.manifest.content, 1..u64::MAX);
    }
    if let Some(Heads(heads)) = canonical(bytes) {
        let object = ghostor_proto::crypto::VerifyingKey([1; 32]).into();
        heads.iter().for_each(|head| _ = head.proof.verify(head.checkpoint.claim(), object));
    }
    if let Some(Entries(entries)) = canonical(bytes)
        && let Some((anchor, rest)) = entries.split_first()
    {
        let (anchor, request) = (anchor.claim(), anchor.claim().request.claim());
        let mut chain = Chain::resume(request.server, request.object, Some(anchor));
        rest.iter().for_each(|entry| _ = chain.append(entry.claim().epoch, &entry.claim().request));
    }
});
