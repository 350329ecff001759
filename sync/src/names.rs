//! The names that sync keeps for itself. None of them is ever sent or received.

use ghostor_folders::FolderPath;
use ghostor_proto::Hash;
use ghostor_proto::crypto::random;

pub const MARKER: &str = ".ghostor";
/// Each device has its own. If they came from the folder, another writer could have it upload what
/// they keep back.
pub const RULES: &str = ".ghostorignore";
const PREFIX: &[u8] = b".ghostor-";
const ID_BYTES: usize = 8;
const DIGITS: usize = 2 * ID_BYTES;
/// What file systems take.
const MAX_NAME_BYTES: usize = 255;

#[derive(Debug, PartialEq, Eq)]
pub enum Reserved<'a> {
    Lasting,
    /// On its way in. The folder has its content.
    Staged,
    /// Has made way, or is about to take the place of one that does. If sync is killed, this name
    /// is all that the next one needs to tell a user's last edit from a file that may go.
    Aside {
        known: &'a [u8],
        name: &'a [u8],
    },
}

pub fn reserved(name: &[u8]) -> Option<Reserved<'_>> {
    if name == MARKER.as_bytes() || is_taken_for_rules(name) {
        return Some(Reserved::Lasting);
    }
    let rest = name.strip_prefix(PREFIX)?;
    let (digits, end) = rest.split_at(rest.iter().take_while(|b| b.is_ascii_hexdigit()).count());
    match (digits.len(), end) {
        (DIGITS, b".new") => Some(Reserved::Staged),
        // That is `folder get`'s.
        (DIGITS, b".part") => Some(Reserved::Lasting),
        (len, [b'.', name @ ..]) if len == 2 * DIGITS => {
            Some(Reserved::Aside { known: digits, name })
        }
        _ => None,
    }
}

/// By a file system that does not mind the case of letters.
fn is_taken_for_rules(name: &[u8]) -> bool {
    name.starts_with(b".") && String::from_utf8_lossy(name).to_uppercase() == RULES.to_uppercase()
}

pub fn is_leftover(name: &[u8]) -> bool {
    reserved(name).is_some_and(|kind| kind != Reserved::Lasting)
}

pub fn staged() -> Vec<u8> {
    [PREFIX, hex::encode(random::<ID_BYTES>()).as_bytes(), b".new"].concat()
}

/// `known` are the two contents that the folder has, or has had, under this name.
pub fn aside(name: &[u8], known: [Hash; 2]) -> Vec<u8> {
    let mut aside = [PREFIX, &short(&known[0]), &short(&known[1]), b".", name].concat();
    let is_within_a_character = |len: &usize| aside.get(*len).is_some_and(|b| b & 0xc0 == 0x80);
    let len = (MAX_NAME_BYTES - 3..=MAX_NAME_BYTES).rfind(|len| !is_within_a_character(len));
    aside.truncate(len.unwrap_or(MAX_NAME_BYTES));
    aside
}

pub fn is_among(content: &Hash, known: &[u8]) -> bool {
    known.chunks(DIGITS).any(|one| one == short(content))
}

fn short(content: &Hash) -> Vec<u8> {
    hex::encode(&content.0[..ID_BYTES]).into()
}

pub fn parent_of(path: &FolderPath) -> FolderPath {
    path.split().map(|(parent, _)| parent).unwrap_or_default()
}

pub fn name_of(path: &FolderPath) -> &[u8] {
    path.steps().last().unwrap_or_default()
}

pub fn beside(path: &FolderPath, name: &[u8]) -> std::io::Result<FolderPath> {
    parent_of(path).join(name).map_err(std::io::Error::other)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_forms_are_reserved() {
        for ours in [staged(), aside("é".repeat(127).as_bytes(), [Hash::ZERO; 2])] {
            assert!(is_leftover(&ours) && ours.len() <= 255 && str::from_utf8(&ours).is_ok());
        }
        for theirs in [".ghostor-notes", ".ghostor-0123.new", ".ghostors", "ghostor"] {
            assert_eq!(reserved(theirs.as_bytes()), None, "{theirs}");
        }
    }
}
