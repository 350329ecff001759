//! `.ghostorignore`, in any directory, as git reads `.gitignore`.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;

use ghostor_folders::FolderPath;
use ghostor_io::files;
use ghostor_proto::{Hash, text};
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::disk::{Disk, Listing, has_gone};
use crate::error::Stop;
use crate::names::RULES;

#[derive(Default)]
pub struct Rules(HashMap<FolderPath, (Hash, Gitignore)>);

impl Rules {
    /// Reads the files of those directories that have one.
    pub fn load(
        disk: &dyn Disk,
        directories: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Self, Stop> {
        let mut rules = Self::default();
        let mut directories =
            directories.into_iter().filter_map(|path| FolderPath::parse(path).ok());
        directories.try_for_each(|directory| rules.read(disk, &directory)).map(|()| rules)
    }

    /// To be called for each directory that is listed, before its entries are asked about.
    pub fn notice(
        &mut self,
        disk: &dyn Disk,
        directory: &FolderPath,
        listing: &Listing,
    ) -> Result<(), Stop> {
        let has_file = listing.binary_search_by(|(name, _)| name[..].cmp(RULES.as_bytes())).is_ok();
        if has_file && !self.0.contains_key(directory) {
            self.read(disk, directory)
        } else {
            Ok(())
        }
    }

    pub fn hashes(&self) -> BTreeMap<Vec<u8>, Hash> {
        self.0.iter().map(|(path, (hash, _))| (path.as_bytes().to_vec(), *hash)).collect()
    }

    /// For an entry of a directory that is not ignored itself. The nearest rule that fits decides.
    pub fn ignores(&self, directory: &FolderPath, name: &[u8], is_directory: bool) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let verdict = |above: FolderPath| {
            let (_, rules) = self.0.get(&above)?;
            let below = directory.below(&above)?.join(name).ok()?;
            let found = rules.matched(OsStr::from_bytes(below.as_bytes()), is_directory);
            (!found.is_none()).then(|| found.is_ignore())
        };
        directory.and_above().find_map(verdict).unwrap_or(false)
    }

    fn read(&mut self, disk: &dyn Disk, directory: &FolderPath) -> Result<(), Stop> {
        let path = directory.join(RULES.as_bytes()).unwrap_or_else(|_| directory.clone());
        let bad = |problem: String| Stop::BadRules { path: path.clone(), problem };
        let bytes = match disk.open(&path).and_then(files::read_limited) {
            Err(error) if has_gone(&error) || error.kind() == ErrorKind::InvalidFilename => {
                return Ok(());
            }
            Err(_) if disk.link_target(&path).is_ok() => {
                return Err(bad("it is a symbolic link, and those are not followed".into()));
            }
            read => read.map_err(|error| bad(error.to_string()))?,
        };
        let rules = parse(&bytes).map_err(bad)?;
        self.0.insert(directory.clone(), (Hash::of("sync-rules", &[&bytes]), rules));
        Ok(())
    }
}

fn parse(bytes: &[u8]) -> Result<Gitignore, String> {
    // A comment in a legacy code page does no harm.
    let lossy = || text::decode(String::from_utf8_lossy(bytes).as_bytes());
    let text = text::decode(bytes).or_else(|_| lossy()).map_err(|error| error.to_string())?;
    let mut rules = GitignoreBuilder::new(".");
    for (number, line) in (1..).zip(text.lines()) {
        // Joined files have marks in the middle, and DOS ended a file with Ctrl-Z.
        let line = line.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
        if line.contains(char::REPLACEMENT_CHARACTER) && !line.starts_with('#') {
            return Err(format!("line {number} is not UTF-8; save the file as UTF-8 or UTF-16"));
        }
        let added = rules.add_line(None, &with_plain_braces(line));
        added.map_err(|error| format!("line {number}: {error}"))?;
    }
    rules.build().map_err(|error| error.to_string())
}

/// Git has no `{a,b}`.
fn with_plain_braces(line: &str) -> String {
    let (mut plain, mut is_escaped) = (String::new(), false);
    for c in line.chars() {
        plain.extend((matches!(c, '{' | '}') && !is_escaped).then_some('\\'));
        plain.push(c);
        is_escaped = c == '\\' && !is_escaped;
    }
    plain
}
