//! Where in a folder a key lies.
//!
//! A key's steps are directories, and its last a file, so a synced directory shows what one would
//! expect. A step that is no name gets a mark before it, and so does a file beside a directory of its
//! own name. Marked names keep the order of their steps.

use ghostor_folders::{Body, FolderPath, Node};
use s3s::{S3Result, s3_error};

use crate::attributes::Info;

pub const FILE_MARK: &str = "%key%";
pub const DIRECTORY_MARK: &str = "%dir%";
const MAX_KEY_BYTES: usize = 1024;

#[derive(Clone)]
pub struct Place {
    pub directory: FolderPath,
    /// Where the file is unless a directory or a link has the name.
    pub plain: Option<FolderPath>,
    pub marked: FolderPath,
}

impl Place {
    pub fn of(key: &str) -> S3Result<Self> {
        let place = || {
            let mut steps = key.split('/');
            let last = steps.next_back().filter(|_| key.len() <= MAX_KEY_BYTES)?;
            let directory = steps.try_fold(FolderPath::TOP, |path, step| {
                path.join(directory_name(step).as_bytes()).ok()
            })?;
            let marked = directory.join(marked(FILE_MARK, last).as_bytes()).ok()?;
            let plain = directory.join(last.as_bytes()).ok().filter(|_| is_plain(last));
            Some(Self { directory, plain, marked })
        };
        place().ok_or_else(|| {
            s3_error!(
                KeyTooLongError,
                "a key may have {MAX_KEY_BYTES} bytes, 1,019 between slashes, and some 600 empty steps"
            )
        })
    }

    /// The first that holds a file counts.
    pub fn paths(&self) -> impl Iterator<Item = &FolderPath> {
        self.plain.iter().chain([&self.marked])
    }
}

pub fn directory_name(step: &str) -> String {
    if is_plain(step) { step.into() } else { marked(DIRECTORY_MARK, step) }
}

/// No name holds NUL, so the two lowest bytes are each written as two.
pub fn marked(mark: &str, step: &str) -> String {
    [mark, &step.replace('\u{1}', "\u{1}\u{2}").replace('\0', "\u{1}\u{1}")].concat()
}

/// The step of a key that an entry stands for, among those with this mark or with none.
pub fn step_of(mark: &str, name: &[u8], node: &Node) -> Option<String> {
    let name = str::from_utf8(name).ok()?;
    let is_file = node.content().is_some();
    if mark.is_empty() {
        return (is_plain(name) && (is_file || node.is_directory())).then(|| name.into());
    }
    let (mut step, mut rest) = (String::new(), name.strip_prefix(mark)?.chars());
    while let Some(c) = rest.next() {
        step.push(match c {
            '\u{1}' if rest.next() == Some('\u{1}') => '\0',
            other => other,
        });
    }
    let fits = if mark == FILE_MARK { is_file } else { node.is_directory() && !is_plain(&step) };
    (fits && marked(mark, &step) == name).then_some(step)
}

fn is_plain(step: &str) -> bool {
    let is_marked = [FILE_MARK, DIRECTORY_MARK].iter().any(|mark| step.starts_with(mark));
    !(is_marked || matches!(step, "" | "." | "..") || step.contains('\0'))
}

/// `None` for anything but a file.
pub fn info_of(node: &Node) -> Option<Info> {
    let Body::File { content, metadata, .. } = &node.body else { return None };
    let identity = hex::encode(content.id().0);
    Some(Info::new(content.size().bytes, metadata.clone(), &identity, node.modified.time()))
}
