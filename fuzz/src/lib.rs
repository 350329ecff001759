//! What the targets share. Each looks for a panic, a large allocation or a broken round trip.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use ghostor_proto::content::ContentId;
use ghostor_proto::crypto::Signed;
use ghostor_proto::{CheckedHeader, Format, Header, Request, text};

/// Whatever decodes must have no other encoding, or a hash would not name one thing.
pub fn canonical<T: Format>(bytes: &[u8]) -> Option<T> {
    let value = T::decode(bytes).ok()?;
    assert!(value.encode() == bytes, "a second encoding of a {}", T::LABEL);
    Some(value)
}

/// Reads `bytes` as a saved file. Whatever parses must print in a form that parses to the same.
pub fn typed<T: FromStr<Err: Display> + Display + Debug + PartialEq>(bytes: &[u8]) {
    let Ok(text) = text::decode(bytes) else { return };
    match text.parse::<T>() {
        Ok(value) => assert_eq!(value.to_string().parse().ok(), Some(value)),
        Err(error) => assert!(!error.to_string().contains('\u{1b}'), "an escape in an error"),
    }
}

pub fn header_of(header: &Signed<Header>, request: &Request) -> Option<CheckedHeader> {
    CheckedHeader::new(header, request.server, request.object).ok()
}

/// The arithmetic that server and reader do on a length that a writer chose.
pub fn measure(content: ContentId, chunks: std::ops::Range<u64>) {
    if content.is_possible() {
        let chunks = content.clamp(chunks);
        assert!(content.sealed_len(chunks) as u64 <= content.len);
        assert!(content.padded_len() < content.len);
        assert_eq!(content.chunks_of_part(content.part_count() - 1).end, content.chunk_count());
    }
}
