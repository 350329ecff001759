//! Names and paths. They are bytes, as a file system gives them.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::ParseError;
use ghostor_proto::text::Inert;

pub const MAX_NAME_BYTES: usize = 1024;
pub const MAX_PATH_BYTES: usize = 4096;

/// One step of a path. One that was decoded is whatever its writer chose, until it is checked.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Name(pub Vec<u8>);

pub fn check_name(name: &[u8]) -> Result<(), &'static str> {
    match name {
        b"" | b"." | b".." => Err("a name may not be empty, `.` or `..`"),
        _ if name.contains(&b'/') || name.contains(&0) => Err("a name may not hold `/` or NUL"),
        _ if name.len() > MAX_NAME_BYTES => Err("a name may have 1,024 bytes at most"),
        _ => Ok(()),
    }
}

/// Where something is in a folder: checked names with `/` between them. The top has none.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FolderPath(Vec<u8>);

impl FolderPath {
    pub const TOP: Self = Self(Vec::new());

    /// Passes over `.` and spare slashes, so that ``, `.` and `/` are all the top.
    pub fn parse(path: impl AsRef<[u8]>) -> Result<Self, ParseError> {
        let steps = path.as_ref().split(|byte| *byte == b'/');
        steps.filter(|step| !matches!(*step, b"" | b".")).try_fold(Self::TOP, |p, s| p.join(s))
    }

    pub fn join(&self, name: &[u8]) -> Result<Self, ParseError> {
        let invalid = |reason| ParseError::new("path in a folder", reason);
        check_name(name).map_err(invalid)?;
        let joined = self.join_checked(name);
        let fits = joined.0.len() <= MAX_PATH_BYTES;
        fits.then_some(joined).ok_or_else(|| invalid("a path may have 4,096 bytes at most"))
    }

    /// For a name from a page that has passed its checks.
    pub(crate) fn join_checked(&self, name: &[u8]) -> Self {
        Self(if self.is_top() { name.to_vec() } else { [&self.0[..], b"/", name].concat() })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_top(&self) -> bool {
        self.0.is_empty()
    }

    pub fn steps(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|byte| *byte == b'/').filter(|step| !step.is_empty())
    }

    /// The parent and the last name, or `None` for the top.
    pub fn split(&self) -> Option<(Self, &[u8])> {
        match self.0.iter().rposition(|byte| *byte == b'/') {
            Some(slash) => Some((Self(self.0[..slash].to_vec()), &self.0[slash + 1..])),
            None => (!self.is_top()).then_some((Self::TOP, &self.0[..])),
        }
    }

    /// This path, and each above it up to the top.
    pub fn and_above(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), |path| Some(path.split()?.0))
    }

    /// The way from `base` to here, if this is `base` or lies under it.
    pub fn below(&self, base: &Self) -> Option<Self> {
        match self.0.strip_prefix(&base.0[..])? {
            all if base.is_top() => Some(Self(all.to_vec())),
            [] => Some(Self::TOP),
            [b'/', rest @ ..] => Some(Self(rest.to_vec())),
            _ => None,
        }
    }
}

impl AsRef<[u8]> for FolderPath {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Safe for a terminal: control characters, and bytes that are not UTF-8, are escaped.
impl fmt::Display for FolderPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_top() {
            return f.write_str(".");
        }
        for chunk in self.0.utf8_chunks() {
            write!(f, "{}", Inert(chunk.valid()))?;
            chunk.invalid().iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}

impl fmt::Debug for FolderPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{self}`")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> FolderPath {
        FolderPath::parse(text).unwrap()
    }

    #[test]
    fn a_path_has_one_spelling() {
        assert_eq!(path("/a//./b/").as_bytes(), b"a/b");
        assert!(["", ".", "/", "./"].iter().all(|top| path(top).is_top()));
        for bad in ["..", "a/../b", "a\0b", &"x".repeat(1025), &"abc/".repeat(1025)] {
            assert!(FolderPath::parse(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn below_goes_by_whole_names() {
        assert_eq!(path("a/b/c").below(&path("a")), Some(path("b/c")));
        assert_eq!(path("a").below(&path("a")), Some(FolderPath::TOP));
        assert_eq!(path("a").below(&FolderPath::TOP), Some(path("a")));
        assert_eq!(path("ab").below(&path("a")), None);
    }

    #[test]
    fn a_path_is_shown_without_what_a_terminal_would_obey() {
        let shown = FolderPath::parse(b"caf\xe9/\x1b[2J\n").unwrap().to_string();
        assert!(shown.starts_with("caf\\xe9/") && !shown.contains(['\x1b', '\n']), "{shown}");
    }
}
