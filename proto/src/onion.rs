//! The checksum of an onion address, so that a typing slip is named before Tor is even started.

use sha3::{Digest, Sha3_256};

const VERSION: u8 = 3;

/// The part of `host` that stands for the service's key, if `host` is under `.onion`.
pub fn key_part(host: &str) -> Option<&str> {
    let mut labels = host.trim_end_matches('.').rsplit('.');
    (labels.next() == Some("onion")).then(|| labels.next().unwrap_or_default())
}

pub fn is_sound(key_part: &str) -> bool {
    let decoded = data_encoding::BASE32_NOPAD.decode(key_part.to_ascii_uppercase().as_bytes());
    match decoded.as_deref().ok().and_then(<[u8]>::split_first_chunk::<32>) {
        Some((key, &[first, second, VERSION])) => {
            let hash = Sha3_256::digest([b".onion checksum", &key[..], &[VERSION]].concat());
            hash[..2] == [first, second]
        }
        _ => false,
    }
}
