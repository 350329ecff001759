//! What a server or a ledger reads, and the checks that come before its store.
#![no_main]

use ghostor_fuzz::{canonical, header_of, measure};
use ghostor_ledger::mock::{Identify, Publish, Read};
use ghostor_proto::crypto::{Secret, SigningKey};
use ghostor_proto::segment::{Blocks, is_segment_len};
use ghostor_proto::wire::*;
use ghostor_proto::work::Puzzle;
use ghostor_proto::{Chain, Request, ServerIdentity};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(Envelope { work, call }) = canonical(bytes) else { return any_call(bytes) };
    work.map(|work| Puzzle::new(work.challenge, &call).check(work.counter));
    any_call(&call);
});

fn any_call(bytes: &[u8]) {
    canonical::<Describe>(bytes);
    canonical::<DescribeSegments>(bytes);
    canonical::<Open>(bytes);
    if let Some(PutSegment { order, .. }) = canonical(bytes)
        && is_segment_len(order.claim().content.len)
    {
        assert!(order.claim().content.is_possible(), "a segment that is no part");
    }
    if let Some(ReadSegments { order }) = canonical(bytes)
        && Blocks::fit_one_read(&order.claim().ranges)
    {
        assert!(order.claim().ranges.iter().map(Blocks::byte_len).sum::<u64>() <= 8 << 20);
    }
    canonical::<Reserve>(bytes);
    if let Some(IssueTokens { payment: Payment::Order(order), blinded }) = canonical(bytes) {
        order.share_of(&blinded);
    }
    canonical::<Identify>(bytes);
    canonical::<Read>(bytes);
    canonical(bytes).map(|call: ListHeads| (call.window.anchor(), call.window.last()));
    canonical(bytes).map(|call: ListEntries| (call.window.next(), call.from.next()));
    canonical(bytes).map(|call: Publish| {
        ServerIdentity::new(call.descriptor).check(&call.checkpoint).map(|c| c.is_oversized())
    });
    if let Some(StagingAction::Append { part, .. }) =
        canonical(bytes).map(|call: Stage| call.order.claim().action.clone())
    {
        measure(part, 0..u64::MAX);
    }
    if let Some(call) = canonical(bytes) {
        submit(call);
    }
}

fn submit(call: Submit) {
    let request = call.request.claim();
    call.segments.map(|list| list.is_possible());
    call.header.map(|header| header_of(&header, request));
    if let Some(manifest) = call.manifest.filter(|manifest| manifest.check_shape().is_ok()) {
        let chunks = if let Transfer::Fetch(chunks) = call.content { chunks } else { 0..1 };
        measure(manifest.content, chunks);
    }
    // Signed afresh as its owner, to get past the signature.
    let owner = SigningKey::new(&Secret::from_bytes([1; 32]));
    let signed = owner.sign(Request { object: owner.public().into(), ..request.clone() });
    let mut chain = Chain::resume(request.server, owner.public().into(), None);
    let _ = chain.append(request.epoch, &signed);
    assert!(chain.append(request.epoch, &signed).is_err(), "a request entered twice");
}
