//! `NAME.conflict-XXXXXXXX.EXT`

use ghostor_proto::Hash;

const MARKER: &[u8] = b".conflict-";
const DIGITS: usize = 8;
/// What file systems take.
const MAX_BYTES: usize = 255;
const MAX_EXTENSION_BYTES: usize = 32;

/// A conflict on a conflict copy replaces its mark, so that names do not grow.
pub fn conflict_name(name: &[u8], mark: &Hash) -> Vec<u8> {
    let is_extension = |dot: &usize| *dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES;
    let (stem, extension) = match name.iter().rposition(|byte| *byte == b'.').filter(is_extension) {
        Some(dot) if unmarked(name) == name => name.split_at(dot),
        _ => (name, &[][..]),
    };
    let stem = unmarked(stem);
    let mut len = stem.len().min(MAX_BYTES - MARKER.len() - DIGITS - extension.len());
    // Not in the middle of a UTF-8 character.
    for _ in 0..3 {
        len -= usize::from(len > 0 && stem.get(len).is_some_and(|byte| byte & 0xc0 == 0x80));
    }
    [&stem[..len], MARKER, hex::encode(&mark.0[..DIGITS / 2]).as_bytes(), extension].concat()
}

fn unmarked(stem: &[u8]) -> &[u8] {
    let (front, digits) = stem.split_at(stem.len().saturating_sub(DIGITS));
    front.strip_suffix(MARKER).filter(|_| digits.iter().all(u8::is_ascii_hexdigit)).unwrap_or(stem)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_keeps_its_extension_fits_and_does_not_grow() {
        let named =
            |name: &str| String::from_utf8(conflict_name(name.as_bytes(), &Hash([0xab; 32])));
        for (name, copy) in [
            ("a.tar.gz", "a.tar.conflict-abababab.gz"),
            (".profile", ".profile.conflict-abababab"),
            ("a.conflict-01234567.txt", "a.conflict-abababab.txt"),
            ("a.conflict-01234567", "a.conflict-abababab"),
        ] {
            assert_eq!(named(name).unwrap(), copy);
        }
        let long = named(&format!("{}.txt", "é".repeat(125))).unwrap();
        assert_eq!(long, format!("{}.conflict-abababab.txt", "é".repeat(116)));
    }
}
